"""A fit in a few plain lines and small tables, for every place that shows one."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchsan.results.tables import mean_weights
from torchsan.text import plural, printable

if TYPE_CHECKING:
    from torchsan.results.fit import Fit

MAIN_WEIGHT = 0.05


class Table(NamedTuple):
    """Cells are plain text; whoever shows them escapes them."""

    title: str
    header: list[str]
    rows: list[list[str]]
    omitted: int


def headline(fit: "Fit") -> list[str]:
    rows = f"{plural(fit.n_rows, 'row')} into {plural(fit.n_obs_clusters, 'atom')}"
    if fit.n_group_clusters is None:
        found = f"Sorted {rows}, shared by {plural(fit.n_groups, 'group')}. This model has no "
        found += "group clusters: each group has its own weights."
    else:
        clusters = plural(fit.n_group_clusters, "group cluster")
        found = f"Sorted {plural(fit.n_groups, 'group')} into {clusters}, and {rows}."
    status = "converged" if fit.converged else "not converged"
    elbo = "" if fit.elbo is None else f"ELBO {fit.elbo:,.2f}, "
    return [
        found,
        f"{fit.model.name} by {fit.method.name}: {elbo}{status}, {fit.fit_seconds:.1f} s.",
    ]


def group_table(fit: "Fit", most: int, members: int) -> Table:
    """Each group cluster with its surest and largest members; or else each group."""
    weights = mean_weights(fit.posterior)
    if fit.group_clusters is None or fit.group_probabilities is None:
        rows = [
            [printable(fit.group_names[j], 40), f"{fit.group_sizes[j]:,}", _main_atoms(weights[j])]
            for j in range(min(most, fit.n_groups))
        ]
        return Table("Groups", ["group", "rows", "main atoms"], rows, fit.n_groups - len(rows))
    order = np.lexsort((-fit.group_sizes, -fit.group_probabilities.round(2)))
    rows = []
    for cluster in range(min(most, len(weights))):
        inside = order[fit.group_clusters[order] == cluster]
        names = [printable(name, 40) for name in fit.group_names.gather(inside[:members])]
        more = f" and {len(inside) - members:,} more" if len(inside) > members else ""
        sizes = [f"{len(inside):,}", f"{fit.group_sizes[inside].sum():,}"]
        rows.append([str(cluster), *sizes, _main_atoms(weights[cluster]), ", ".join(names) + more])
    header = ["cluster", "groups", "rows", "main atoms", "members"]
    return Table("Group clusters", header, rows, len(weights) - len(rows))


def atom_table(fit: "Fit", most: int, features: int) -> Table:
    atoms = fit.atoms()
    shown = atoms.columns[2 : 2 + min(features, len(fit.feature_names))]
    if len(fit.feature_names) == 1:
        shown = atoms.columns[2:4]
    # Enough digits to tell the atoms apart, even for timestamps.
    ratios = [abs(x).max() / (np.ptp(x) or np.inf) for x in atoms[shown].to_numpy().T]
    digits = [3 + int(np.log10(max(ratio, 1))) for ratio in ratios]
    rows = [
        [str(atom), f"{size:,}", f"{size / fit.n_rows:.1%}", *map(_figure, values, digits)]
        for atom, size, *values in atoms.select("obs_cluster", "size", *shown).head(most).rows()
    ]
    header = ["atom", "rows", "share", *(printable(name.replace("_", " ", 1)) for name in shown)]
    return Table("Atoms (kinds of row)", header, rows, len(atoms) - len(rows))


def _figure(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e13 else f"{value:.{digits}g}"


def _main_atoms(weights: np.ndarray) -> str:
    top = np.argsort(-weights)[:3]
    return ", ".join(
        f"{atom} ({weights[atom]:.0%})"
        for atom in top
        if weights[atom] >= MAIN_WEIGHT or atom == top[0]
    )


def settings(fit: "Fit") -> list[tuple[str, object]]:
    """What was asked for, under the command line's keys."""
    model, method = fit.model, fit.method
    listed: list[tuple[str, object]] = [("seed", fit.seed)]
    for name, group in (
        (model.name, model),
        (model.kernel.name, model.kernel),
        (method.name, method),
    ):
        listed.append((group.section, name))
        listed += [(f"{group.section}.{key}", value) for key, value in group if key != "kernel"]
    return listed
