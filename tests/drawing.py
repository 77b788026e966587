import torchsan as ts
from torchsan.report.plots import main_plots


def main_figures(fit, features=3):
    """The plots of the report and of the finer fit beneath it, by name."""
    figures = {tag: draw() for tag, draw in main_plots(fit._result).items()}
    figures["weights"] = ts.plots.weights(fit)
    figures["atoms"] = ts.plots.scatter(fit)
    if "checks" in figures:
        for feature in range(min(features, len(fit.feature_names))):
            figures[f"densities/{feature}"] = ts.plots.densities(fit, feature)
    if fit.group_clusters is not None:
        figures["coclustering"] = ts.plots.coclustering(fit)
    return figures
