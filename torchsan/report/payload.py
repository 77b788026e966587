"""The data for the page's script. Each cut is worked out here, so that the script only draws."""

import base64
import importlib.util
import json
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import InputError
from torchsan.common.text import decimals_for, printable, shortened
from torchsan.metaclusters.settings import AUTO
from torchsan.report import maps, sheet, views
from torchsan.report.bins import Bins, bins_of, commonest_populations
from torchsan.report.colours import colours, palette_of
from torchsan.report.overview import feature_label
from torchsan.results.editing import recut
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import OVERLAP_DECIMALS
from torchsan.results.summaries.sheet_columns import SheetColumn, sheet_columns_of
from torchsan.results.summaries.traits import traits_of
from torchsan.results.summaries.words import descriptions

MOST_KINDS = 24
MOST_POPULATIONS = 40
MANY_GROUPS = 20_000  # with more, half as many cuts are made, since each takes a pass over them
GROUP_BYTES = 4_500_000  # of compressed names and counts, which keeps a page under 10 MB
TRIAL_GROUPS = 20_000  # so many are compressed to estimate the size of all
SHARE_SCALE = 65_535

# Renders the parts of the page that depend on one level's cut, as HTML by their ids.
RenderParts = Callable[[FitResult, str], dict[str, str]]


def payload(fit: FitResult, parts: RenderParts, run: str | None, row_map: bool) -> dict[str, str]:
    """Three blocks of deflated base64, in which no label can be read as markup.

    `run` says where the run folder is, if there is one: "here", with the page, or "elsewhere".
    """
    listed = _listed_groups(fit)
    facts = sheet.drawn_facts(fit)
    drawn = [fact.name for fact in facts]
    narrowed = sheet.with_drawn_columns(fit, drawn)
    bins_in = cache(partial(bins_of, fit))  # most views recur in many cuts

    kind_cuts = {}
    for cut, asked in _offered_cuts(fit, narrowed, "groups"):
        kinds = cut.cuts.groups
        kind_cuts[len(kinds)] = _cut_data(cut, "groups", asked, parts) | {
            "centres": kinds.by_shares(kinds.centres).round(OVERLAP_DECIMALS),
            "ofCluster": kinds.of_cluster,
            "spread": kinds.spread,
        }
        # A group need not be in the nearest kind, and the page does not hold the groups' means.
        if (kinds.own_naming and cut is fit) or kinds.means:
            kind_cuts[len(kinds)]["ofGroup"] = kinds.labels[listed]
            percents = np.floor(100 * kinds.probabilities[listed] + 1e-6)
            kind_cuts[len(kinds)]["percents"] = percents.astype(int)

    population_cuts: dict[int, dict[str, Any]] = {}
    for cut, asked in _offered_cuts(fit, narrowed, "obs"):
        cut_views = views.scatter_views(cut)
        population_cuts[cut.n_obs_metaclusters] = _cut_data(cut, "obs", asked, parts) | {
            "labels": cut.cuts.obs.of_piece,
            "views": cut_views,
            "ofBins": [commonest_populations(cut, bins_in(view)) for view in cut_views],
            "ofMap": commonest_populations(cut, maps.row_map_of(fit)) if row_map else None,
            "tests": _share_tests(cut, drawn, len(sheet_columns_of(fit))),
        }

    all_views = sorted({view for cut in population_cuts.values() for view in cut["views"]})
    data = _group_data(fit, listed, facts) | {
        "page": f"{fit.run.seconds} {fit.namings}",  # tells a reload from another report
        "run": run,
        "shown": {"groups": fit.n_group_metaclusters, "obs": fit.n_obs_metaclusters},
        "cuts": {"groups": kind_cuts, "obs": population_cuts},
        # JavaScript turns the list [0, 1] into the key "0,1".
        "rows": {",".join(map(str, view)): _panel(fit, view, bins_in(view)) for view in all_views},
        "rowMap": _row_map(fit, facts) if row_map else None,
        "profiles": views.class_profiles(fit)._asdict() if views.has_profiles(fit) else None,
    }
    return {
        "plotly": _packed(_plotly_source(), level=3),
        "data": _packed(json.dumps(data, default=_as_json, allow_nan=False).encode(), level=6),
        "counts": _packed(_counts(fit, listed), level=1),
    }


def _offered_cuts(
    fit: FitResult, narrowed: FitResult, level: str
) -> Iterator[tuple[FitResult, Any]]:
    """At each stop of a slider: the fit, or `narrowed` cut anew; and the setting that gives it."""
    if level == "groups":
        most = min(fit.n_groups, MOST_KINDS // 2 if fit.n_groups > MANY_GROUPS else MOST_KINDS)
    else:
        most = min(len(fit.builder.populations.tree.levels), MOST_POPULATIONS)
    shown = getattr(fit.cuts, level)
    automatic = shown.candidates[0].number
    for k in sorted({*range(1, most + 1), len(shown), automatic}):
        asked: dict[str, Any] = {level: AUTO if k == automatic else k}
        try:
            cut = fit if k == len(shown) else recut(narrowed, **asked)
        except InputError:  # an update that remembers an absent set has no other cuts
            continue
        if len(getattr(cut.cuts, level)) == k:
            yield cut, asked[level]


def _cut_data(fit: FitResult, level: str, asked: Any, parts: RenderParts) -> dict[str, Any]:
    cut = getattr(fit.cuts, level)
    heat_map = views.heat_map_of(fit, level)
    return heat_map._asdict() | {
        "tree": heat_map.tree._asdict(),
        "scores": heat_map.scores.round(3),
        "shares": [f"{share:.1%}" for share in heat_map.shares],
        "asked": asked,
        "names": cut.naming.names,
        "descriptions": descriptions(fit, level),
        "numbers": cut.naming.numbers,
        "titles": cut.naming.titles(),
        "colours": palette_of(fit, level),
        "parts": parts(fit, level),
    }


def _share_tests(fit: FitResult, drawn: list[str], n_columns: int) -> list[tuple[int, int, float]]:
    """Each test of a share as (its column's index in `drawn`, population, q), strongest first."""
    if not drawn:
        return []
    tests = sheet.tests_of(fit, "obs", n_columns)
    tests = tests.filter(pl.col("feature").is_null(), pl.col("column").is_in(drawn))
    rows = tests["column", "obs_metacluster", "q"].rows()
    return [(drawn.index(column), population, q) for column, population, q in rows]


def _group_data(fit: FitResult, listed: np.ndarray, facts: list[SheetColumn]) -> dict[str, Any]:
    """The `listed` groups, their map, and where things are among the lines of `_counts`."""
    mapped, positions, _ = maps.group_map_of(fit)
    positions = maps.spread_out(positions)
    sides = None
    if len(mapped) <= maps.MOST_NAMED_DOTS:
        sides = maps.name_sides(positions, shortened(list(fit.groups.names), 20))
    kinds = fit.cuts.groups
    batches = fit.preprocessing.group_batches
    after_clusters = fit.n_obs_clusters + 1
    after_pieces = after_clusters + len(fit.consensus or ())
    return {
        "nGroups": fit.n_groups,
        "nAtoms": fit.n_obs_clusters,
        "firstPiece": 0 if fit.consensus is None else after_clusters,
        "firstShare": None if fit.groups.estimated_shares is None else after_pieces,
        "byPieces": kinds.by_pieces,
        "mostBars": views.MOST_BARS,
        "names": fit.groups.names.gather(listed).to_list(),
        "blur": kinds.blur.round(OVERLAP_DECIMALS),
        "shifts": kinds.batch_shifts.round(OVERLAP_DECIMALS),
        "batches": batches[listed] if batches is not None and len(kinds.batch_shifts) else None,
        "mapped": np.searchsorted(listed, mapped),
        "positions": positions.round(5),
        "sides": sides,
        "pairs": views.paired_groups(fit, mapped),
        "facts": [_colouring(fact, fact.values[mapped]) for fact in facts],
    }


def _listed_groups(fit: FitResult) -> np.ndarray:
    """The groups that can be searched for: all, or as many as there is room for."""
    if fit.n_groups <= TRIAL_GROUPS:
        return np.arange(fit.n_groups)
    trial = np.arange(TRIAL_GROUPS) + (fit.n_groups - TRIAL_GROUPS) // 2
    names = json.dumps(fit.groups.names.gather(trial).to_list()).encode()
    trial_bytes = len(zlib.compress(names)) + len(zlib.compress(_counts(fit, trial), 1))
    room = GROUP_BYTES * TRIAL_GROUPS // trial_bytes
    if room >= fit.n_groups:
        return np.arange(fit.n_groups)
    order = np.random.default_rng(SUMMARY_SEED).permutation(fit.n_groups)
    sample = order[: int(0.8 * room)]  # scattered names compress less well than the trial's
    return np.union1d(sample, maps.group_map_of(fit).groups)


def _counts(fit: FitResult, groups: np.ndarray) -> bytes:
    """Lines of one integer for each group, as (4 bytes, lines, groups), which compresses best.

    The lines are the atoms' counts, the group cluster, any pieces' counts, any estimated shares
    times SHARE_SCALE, and the probabilities of the group cluster and the kind in whole percent.
    """
    results = fit.groups
    clusters = np.zeros(fit.n_groups) if results.clusters is None else results.clusters
    lines = [results.effective_atom_counts[groups].T, clusters[groups]]
    if fit.consensus is not None:
        lines.append(results.effective_piece_counts[groups].T)
    if results.estimated_shares is not None:
        lines.append((np.nan_to_num(results.estimated_shares[groups].T) * SHARE_SCALE).round())
    of_kind = fit.cuts.groups.probabilities
    of_cluster = of_kind if results.probabilities is None else results.probabilities
    lines += [np.floor(100 * p[groups] + 1e-6) for p in (of_cluster, of_kind)]
    table = np.vstack(lines).astype("<u4", order="C")
    return table.view(np.uint8).reshape(-1, 4).T.tobytes()


def _colouring(fact: SheetColumn, values: np.ndarray) -> dict[str, Any]:
    name = printable(fact.name, 60)
    palette = colours("facts", len(fact.levels or ()))
    return {"name": name, "values": values, "levels": fact.levels, "colours": palette}


def _row_map(fit: FitResult, sheet_facts: list[SheetColumn]) -> dict[str, Any]:
    facts = [maps.feature_by_bin(fit, feature) for feature in np.unique(traits_of(fit).features)]
    facts += [maps.fact_by_bin(fit, fact) for fact in sheet_facts]
    colourings = [_colouring(fact, _coarsened(fact.values)) for fact in facts]
    return _dots(maps.row_map_of(fit)) | {"facts": colourings}


def _coarsened(values: np.ndarray) -> np.ndarray:
    """Round to a hundredth of the range or finer: enough for colours, and the page stays small."""
    known = values[np.isfinite(values)]
    width = np.ptp(known) if len(known) else 0
    return values.astype(float).round(max(0, decimals_for(width or 1, 3)))


def _panel(fit: FitResult, view: tuple[int, ...], bins: Bins) -> dict[str, Any]:
    axes = [{"name": feature_label(fit, f), "range": bins.limits[i]} for i, f in enumerate(view)]
    bars = bins.bars(bins.counts.sum()) if len(view) == 1 else None
    return _dots(bins) | {"axes": axes, "bars": bars}


def _dots(bins: Bins) -> dict[str, Any]:
    sizes = bins.diameters().round(4)
    return {"lower": bins.lower, "upper": bins.upper, "counts": bins.counts, "sizes": sizes}


def _plotly_source() -> bytes:
    """plotly.js, without importing the package."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("plotly is missing: pip install plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def _as_json(array: np.ndarray | np.generic) -> Any:
    """With null for NaN, which JSON lacks."""
    return (np.ma.masked_invalid(array) if array.dtype.kind == "f" else array).tolist()


def _packed(content: bytes, level: int) -> str:
    return base64.b64encode(zlib.compress(content, level)).decode()
