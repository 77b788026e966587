"""The data for the page's script. Each cut is worked out here, so that the script only draws."""

import base64
import importlib.util
import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError
from torchsan.common.text import decimals_for, printable, shortened
from torchsan.metaclusters.settings import AUTO
from torchsan.report.bins import Bins, bins_of, populations_of
from torchsan.report.colours import colours, palette_of
from torchsan.report.overview import feature_label
from torchsan.report.sheet import drawn_facts, tests_of, with_drawn_columns
from torchsan.report.views import (
    MOST_BARS,
    MOST_NAMED_DOTS,
    fact_on_map,
    feature_on_map,
    heat_of,
    map_of,
    name_sides,
    pairs_of,
    profile_of,
    row_map_of,
    row_views,
    shown_items,
    spread_out,
)
from torchsan.results.editing import recut
from torchsan.results.result import FitResult, for_all_cuts
from torchsan.results.summaries.disclosure import OVERLAP_DECIMALS
from torchsan.results.summaries.facts import Fact, facts_of
from torchsan.results.summaries.traits import traits_of
from torchsan.results.summaries.words import descriptions

MOST_KINDS, MOST_POPULATIONS = 24, 40
MANY_GROUPS, KINDS_OF_MANY = 20_000, 12  # each cut takes a pass over the groups
GROUP_BYTES = 4_500_000  # of packed names and counts, which keeps a page under 10 MB
TRIAL_GROUPS = 20_000
SHARE_PARTS = 65_535

# Gives the parts of the page that depend on one level's cut, as HTML by their ids.
Parts = Callable[[FitResult, str], dict[str, str]]


def payload(fit: FitResult, parts: Parts, run: str | None, row_map: bool) -> dict[str, str]:
    """Three blocks of deflated base64, in which no label can be read as markup.

    `run` says where the run folder is, if there is one: "here", with the page, or "elsewhere".
    """
    listed = _listed_groups(fit)
    mapped, positions, _ = map_of(fit)
    positions, named = spread_out(positions), len(mapped) <= MOST_NAMED_DOTS
    facts = drawn_facts(fit)
    drawn = [fact.name for fact in facts]
    cuts = {level: _cuts(fit, level, parts, listed, row_map, drawn) for level in ("groups", "obs")}
    views = sorted({view for cut in cuts["obs"].values() for view in cut["views"]})
    story = {
        "page": f"{fit.run.seconds} {fit.namings}",  # tells a reload from another report
        "run": run,
        "nGroups": fit.n_groups,
        "nAtoms": fit.n_obs_clusters,
        "firstPiece": 0 if fit.consensus is None else fit.n_obs_clusters + 1,
        "firstShare": _first_share(fit),
        "byPieces": fit.cuts.groups.by_pieces,
        "mostBars": MOST_BARS,
        "names": fit.groups.names.gather(listed).to_list(),
        "blur": fit.cuts.groups.blur.round(OVERLAP_DECIMALS),
        "shifts": fit.cuts.groups.batch_shifts.round(OVERLAP_DECIMALS),
        "batches": _batches(fit, listed),
        "mapped": np.searchsorted(listed, mapped),
        "positions": positions.round(5),
        "sides": name_sides(positions, shortened(list(fit.groups.names), 20)) if named else None,
        "pairs": pairs_of(fit, mapped),
        "facts": [_colouring(fact, fact.values[mapped]) for fact in facts],
        "rowMap": _row_map(fit, facts) if row_map else None,
        "profiles": profile_of(fit)._asdict()
        if fit.has_classes and len(shown_items(fit))
        else None,
        "shown": {"groups": fit.n_group_metaclusters, "obs": fit.n_obs_metaclusters},
        "cuts": cuts,
        "rows": {_key(view): _view(fit, view) for view in views},
    }
    return {
        "plotly": _packed(_plotly(), level=3),
        "story": _packed(json.dumps(story, default=_plain, allow_nan=False).encode()),
        "counts": _packed(_counts(fit, listed), level=1),
    }


def _cuts(
    fit: FitResult, level: str, parts: Parts, listed: np.ndarray, row_map: bool, drawn: list[str]
) -> dict[int, dict[str, Any]]:
    most = min(fit.n_groups, KINDS_OF_MANY if fit.n_groups > MANY_GROUPS else MOST_KINDS)
    most = (
        most
        if level == "groups"
        else min(len(fit.builder.populations.tree.levels), MOST_POPULATIONS)
    )
    shown, cuts = getattr(fit.cuts, level), {}
    narrowed = with_drawn_columns(fit, drawn)
    for k in sorted({*range(1, most + 1), len(shown), shown.candidates[0].number}):
        asked: dict[str, Any] = {level: AUTO if k == shown.candidates[0].number else k}
        try:
            cut = fit if k == len(shown) else recut(narrowed, **asked)
        except InputError:  # an update that remembers an absent set has no other cuts
            continue
        if len(own := getattr(cut.cuts, level)) != k:
            continue
        heat = heat_of(cut, level)
        cuts[k] = heat._asdict() | {
            "tree": heat.tree._asdict(),
            "scores": heat.scores.round(3),
            "asked": asked[level],
            "shares": [f"{share:.1%}" for share in heat.shares],
            "names": own.naming.names,
            "words": descriptions(cut, level),
            "numbers": own.naming.numbers,
            "titles": own.naming.titles(),
            "colours": palette_of(cut, level),
            "parts": parts(cut, level),
        }
        if level == "groups":
            centres = own.centres.round(OVERLAP_DECIMALS)
            cuts[k] |= {"centres": centres, "ofCluster": own.of_cluster, "spread": own.spread}
            if own.own_naming and cut is fit:  # a group need not be in the nearest kind
                cuts[k] |= {"ofGroup": own.labels[listed]}
        else:
            views = row_views(cut)
            cuts[k] |= {
                "labels": own.of_piece,
                "views": views,
                "ofBins": [populations_of(cut, _bins(cut, view)) for view in views],
                "ofMap": populations_of(cut, row_map_of(fit)) if row_map else None,
                "tests": _tests(cut, drawn, len(facts_of(fit))),
            }
    return cuts


def _colouring(fact: Fact, values: np.ndarray) -> dict[str, Any]:
    return {
        "name": printable(fact.name, 60),
        "values": values,
        "levels": fact.levels,
        "colours": colours("facts", len(fact.levels or ())),
    }


def _as_shades(values: np.ndarray) -> np.ndarray:
    """Round to a hundredth of the range or finer: enough for colours, and the page stays small."""
    known = values[np.isfinite(values)]
    width = (np.ptp(known) if len(known) else 0) or 1
    return values.astype(float).round(max(0, decimals_for(width, 3)))


def _row_map(fit: FitResult, columns: list[Fact]) -> dict[str, Any]:
    facts = [feature_on_map(fit, i) for i in np.unique(traits_of(fit).features)]
    facts += [fact_on_map(fit, fact) for fact in columns]
    return _dots(row_map_of(fit)) | {"facts": [_colouring(x, _as_shades(x.values)) for x in facts]}


def _batches(fit: FitResult, groups: np.ndarray) -> np.ndarray | None:
    shifted = fit.preprocessing.group_batches is not None and len(fit.cuts.groups.batch_shifts)
    return np.asarray(fit.preprocessing.group_batches)[groups] if shifted else None


def _tests(cut: FitResult, drawn: list[str], n_columns: int) -> list[tuple[int, int, float]]:
    """Each test of a share as (its column's place in `drawn`, population, q), strongest first."""
    if not drawn:
        return []
    tests = tests_of(cut, "obs", n_columns)
    tests = tests.filter(pl.col("feature").is_null(), pl.col("column").is_in(drawn))
    rows = tests["column", "obs_metacluster", "q"].rows()
    return [(drawn.index(column), population, q) for column, population, q in rows]


def _key(view: tuple[int, ...]) -> str:
    """As the script writes a list."""
    return ",".join(map(str, view))


def _bins(fit: FitResult, view: tuple[int, ...]) -> Bins:
    if view not in (done := _bins_done(fit)):
        done[view] = bins_of(fit, view)
    return done[view]


@for_all_cuts
def _bins_done(fit: FitResult) -> dict[tuple[int, ...], Bins]:
    """By view: most views recur in many cuts."""
    return {}


def _view(fit: FitResult, view: tuple[int, ...]) -> dict[str, Any]:
    bins = _bins(fit, view)
    axes = [
        {"name": feature_label(fit, feature), "range": limits}
        for feature, limits in zip(view, bins.limits, strict=True)
    ]
    bars = bins.bars(bins.counts.sum()) if len(view) == 1 else None
    return _dots(bins) | {"axes": axes, "bars": bars}


def _dots(bins: Bins) -> dict[str, np.ndarray]:
    sizes = bins.diameters().round(4)
    return {"lower": bins.lower, "upper": bins.upper, "counts": bins.counts, "sizes": sizes}


def _listed_groups(fit: FitResult) -> np.ndarray:
    """The groups that can be searched for: all, or as many as there is room for."""
    if fit.n_groups <= TRIAL_GROUPS:
        return np.arange(fit.n_groups)
    order = np.random.default_rng(SUMMARY_SEED).permutation(fit.n_groups)
    trial = np.arange(TRIAL_GROUPS) + (fit.n_groups - TRIAL_GROUPS) // 2
    names = json.dumps(fit.groups.names.gather(trial).to_list()).encode()
    size = len(zlib.compress(names)) + len(zlib.compress(_counts(fit, trial), 1))
    if (room := GROUP_BYTES * TRIAL_GROUPS // size) >= fit.n_groups:
        return np.arange(fit.n_groups)
    return np.union1d(order[: int(0.8 * room)], map_of(fit).groups)  # scattered names pack worse


def _first_share(fit: FitResult) -> int | None:
    """Where estimated shares begin among the lines of `_counts`."""
    return (
        None
        if fit.groups.estimated_shares is None
        else fit.n_obs_clusters + 1 + len(fit.consensus or ())
    )


def _counts(fit: FitResult, groups: np.ndarray) -> bytes:
    """(4 bytes, ..., groups): their atom counts, their group clusters, and any piece counts.

    Then come any estimated shares of the pieces, multiplied by SHARE_PARTS. The last two lines are
    the probabilities of each group's cluster and of its kind, in whole percent.
    """
    clusters = np.zeros(fit.n_groups) if fit.groups.clusters is None else fit.groups.clusters
    lines = [fit.groups.effective_atom_counts[groups].T, clusters[groups]]
    lines += [] if fit.consensus is None else [fit.groups.effective_piece_counts[groups].T]
    if fit.groups.estimated_shares is not None:
        lines += [(np.nan_to_num(fit.groups.estimated_shares[groups].T) * SHARE_PARTS).round()]
    chances = fit.cuts.groups.probabilities
    for own in chances if fit.groups.probabilities is None else fit.groups.probabilities, chances:
        lines.append(np.floor(100 * own[groups] + 1e-6))
    table = np.vstack(lines).astype("<u4", order="C")
    return table.view(np.uint8).reshape(-1, 4).T.tobytes()


def _plotly() -> bytes:
    """The source of plotly.js, without importing the package."""
    found = importlib.util.find_spec("plotly")
    if found is None or found.origin is None:
        raise ModuleNotFoundError("plotly is missing: pip install plotly")
    return (Path(found.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def _plain(array: np.ndarray | np.generic) -> Any:
    """JSON has no NaN."""
    return (np.ma.masked_invalid(array) if array.dtype.kind == "f" else array).tolist()


def _packed(content: bytes, level: int = 6) -> str:
    return base64.b64encode(zlib.compress(content, level)).decode()
