"""The rows as points."""

import itertools

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from torchsan.errors import InputError
from torchsan.report.levels import profiles
from torchsan.report.palette import ACCENT, FILL, INK, WIDTH
from torchsan.report.style import axis_name, styled
from torchsan.results.fit import Fit
from torchsan.results.summaries.densities import default_grid
from torchsan.results.summaries.tables import mean_weights

MOST_POINTS = 4000


@styled
def scatter(fit: Fit, group_cluster: int | None = None, features: int = 3) -> Figure:
    """Pairs of the leading features, with each atom's 80% ellipse shaded by its weight.

    One feature is drawn as each atom's mean and spread against its weight. Categorical features
    are passed over, unless there are no others: then each atom's shares of the levels are drawn.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    group_cluster : int, optional
        Show only this cluster's rows and weights.
    features : int, default 3
        How many of the leading features.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.scatter(fit).savefig("scatter.png")
    """
    sample, atoms = fit.sample, fit.atoms()
    shown, weight = np.ones(len(sample.groups), bool), fit.obs_cluster_sizes / fit.n_rows
    if group_cluster is not None:
        if group_cluster not in fit.clusters_or_refuse():
            raise InputError(f"The group clusters run from 0 to {fit.clusters_or_refuse().max()}.")
        shown = fit.clusters_or_refuse()[sample.groups] == group_cluster
        weight = mean_weights(fit.posterior)[group_cluster]
    family = fit.posterior.family
    numeric = [i for i in range(len(fit.feature_names)) if family.levels_of(i) is None]
    if not numeric:
        return profiles(fit)
    pairs = list(itertools.combinations(numeric[:features], 2))
    columns = min(3, max(1, len(pairs)))
    rows = max(1, -(-len(pairs) // columns))
    figure = Figure(
        (WIDTH if columns > 1 else 7, 3.5 * rows if columns > 1 else 5), layout="constrained"
    )
    limits = {
        i: default_grid(sample.values[:, i], family.is_discrete(i))[[0, -1]]
        for i in numeric[:features]
    }
    points = sample.values[shown][:: 1 + shown.sum() // MOST_POINTS]
    numbered = (weight > 0.002).sum() <= 14  # more numbers than that cannot be told apart
    for place, (a, b) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place, xlim=limits[a], ylim=limits[b])
        axes.set(xlabel=axis_name(fit, a), ylabel=axis_name(fit, b))
        axes.plot(
            points[:, a], points[:, b], ".", color="#8a919c", ms=2, alpha=0.55, mew=0, zorder=0
        )
        for atom in np.argsort(weight):
            if weight[atom] > 0.002:
                names = fit.feature_names[a], fit.feature_names[b]
                _ellipse(
                    axes,
                    atoms.row(int(atom), named=True),
                    names,
                    weight[atom] / max(weight.max(), 0.25),
                    numbered,
                )
    if not pairs:
        axes = figure.add_subplot(xlabel=axis_name(fit, numeric[0]))
        _atoms_on_a_line(axes, fit.feature_names[numeric[0]], atoms, weight)
    return figure


def _ellipse(
    axes: Axes, atom: dict[str, float], names: tuple[str, str], shade: float, numbered: bool
) -> None:
    a, b = names
    if f"mean_{a}" not in atom or f"sd_{a}" not in atom:
        return
    centre, correlation = (atom[f"mean_{a}"], atom[f"mean_{b}"]), atom.get(f"corr_{a}_{b}", 0)
    # Drawn in units of each standard deviation, where the axes lie on the diagonals.
    width, height = 2 * np.sqrt(-2 * np.log(0.2) * (1 + np.array([1, -1]) * correlation).clip(0))
    stretch = matplotlib.transforms.Affine2D().scale(atom[f"sd_{a}"], atom[f"sd_{b}"])
    shape = Ellipse((0, 0), width, height, angle=45, linewidth=0.8)
    shape.set(facecolor=(INK, 0.3 * shade), edgecolor=(INK, 0.35 + 0.65 * shade))
    shape.set_transform(stretch.translate(*centre) + axes.transData)
    axes.add_artist(shape)
    if numbered:
        axes.annotate(
            str(atom["obs_cluster"]), centre, ha="center", va="center", color=ACCENT, weight="bold"
        )


def _atoms_on_a_line(axes: Axes, name: str, atoms: pl.DataFrame, weight: np.ndarray) -> None:
    means = atoms.get_column(f"mean_{name}", default=atoms[:, 2]).to_numpy()
    spreads = atoms[f"sd_{name}"].to_numpy() if f"sd_{name}" in atoms else None
    axes.errorbar(means, weight, xerr=spreads, fmt="o", color=INK, ecolor=FILL, elinewidth=4)
    for atom, point in enumerate(zip(means, weight, strict=True)):
        axes.annotate(
            str(atom), point, (0, 6), textcoords="offset points", ha="center", color=ACCENT
        )
    axes.set(ylabel="share of rows", ylim=(0, 1.12 * weight.max()))
