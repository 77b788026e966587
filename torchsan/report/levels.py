"""How the plots draw categorical features."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsan.report import fonts
from torchsan.report.palette import FILL, INK, WIDTH
from torchsan.results.fit import Fit

MOST_TICKS = 12
MOST_PROFILE_ROWS = 60


def level_labels(fit: Fit, feature: int, levels: np.ndarray) -> list[str]:
    texts = fit.level_names.get(fit.feature_names[feature])
    return [fonts.drawable(texts[int(x)], 14) if texts else f"{x:.3g}" for x in levels]


def level_panel(
    axes: Axes, curve: pl.DataFrame, values: np.ndarray, labels: list[str], top: float
) -> None:
    """The rows' shares as bars, and the fitted ones as points with their intervals."""
    places, step = np.arange(len(curve)), -(-len(curve) // MOST_TICKS)
    seen = (values[:, None] == curve["x"].to_numpy()).sum(0) / max(len(values), 1)
    axes.bar(places, seen, color=FILL)
    axes.vlines(places, curve["lower"], curve["upper"], color=INK, alpha=0.4, linewidth=3)
    axes.plot(places, curve["density"], "o", color=INK, ms=3.5)
    crowded = sum(map(len, labels[::step])) > 24
    axes.set_xticks(places[::step], labels[::step], rotation=25 * crowded, fontsize=8)
    axes.set(ylim=(0, top))
    axes.spines["left"].set_visible(False)


def profiles(fit: Fit) -> Figure:
    """Each atom's shares of the levels. Of two levels, the second says it all."""
    atoms, shown = fit.atoms(), []
    shares = iter(name for name in atoms.columns if name.startswith("share_"))
    for feature in range(len(fit.feature_names)):
        if (levels := fit.posterior.family.levels_of(feature)) is not None:
            shown += [next(shares) for _ in levels][len(levels) == 2 :]
    table = atoms.select(shown := shown[:MOST_PROFILE_ROWS]).to_numpy().T
    size = min(WIDTH, 4 + 0.5 * len(atoms)), 1.2 + 0.2 * len(shown)
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="atom", xticks=range(0, len(atoms), 1 + len(atoms) // 30))
    image = axes.imshow(table, cmap="Blues", aspect="auto", vmin=0, vmax=1)
    figure.colorbar(image, label="share of the atom's rows", format="{x:.0%}", aspect=30)
    axes.set_yticks(
        range(len(shown)), [fonts.drawable(x.removeprefix("share_"), 36) for x in shown]
    )
    return figure
