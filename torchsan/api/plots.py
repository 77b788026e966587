"""Plots of a fit. Each returns a Matplotlib figure, and none depends on the number of rows.

Rows are binned from the sample that a fit keeps, and groups are sampled when there are many.
"""

from matplotlib.figure import Figure

from torchsan.api.fit import Fit, result_of
from torchsan.report import cut_plots, plots, row_plots
from torchsan.results.summaries.metaclusters import level_of

__all__ = [
    "checks",
    "coclustering",
    "composition",
    "densities",
    "described",
    "differences",
    "elbo",
    "group_map",
    "heatmap",
    "profiles",
    "row_map",
    "scatter",
    "weights",
]


def group_map(fit: Fit, by: str | None = None) -> Figure:
    """The groups as points, near each other where their distributions are alike.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    by : str, optional
        A column of the sample sheet to colour by, in place of the kind.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, ts.CAVI(effort=0.1))
    >>> ts.plots.group_map(fit).savefig("map.png")
    """
    return cut_plots.group_map(result_of(fit), by)


def heatmap(fit: Fit, of: str = "populations") -> Figure:
    """Each population's or kind's mean of each feature, beside their tree and in its order.

    A category has a column for each level. Of over 60 columns, those that differ most are drawn.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    of : {"kinds", "populations"}, default "populations"
        The populations of rows, or the kinds of group.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, ts.CAVI(effort=0.1))
    >>> ts.plots.heatmap(fit, of="kinds").savefig("kinds.png")
    """
    return cut_plots.heatmap(result_of(fit), level_of(of))


def described(fit: Fit) -> Figure:
    """Each population's median of each column that was described, but not fitted.

    Parameters
    ----------
    fit : Fit
        The fit to draw. Its data was read with `describe`.

    Examples
    --------
    >>> table = ts.simulate("san", n_features=2).table()
    >>> rows = ts.read_table(table, "group", "y1", describe="y2")
    >>> ts.plots.described(ts.fit(ts.FiSAN(), rows, ts.CAVI(effort=0.1))).savefig("described.png")
    """
    return cut_plots.described(result_of(fit))


def profiles(fit: Fit) -> Figure:
    """Each class's probability of each answer, with its 95% interval: the profile plot.

    Of an item with two levels only one is drawn. Of over 60 answers, those that differ most are.

    Parameters
    ----------
    fit : Fit
        The fit to draw. Its model has `classes`, and some of its features are categories.

    Examples
    --------
    >>> answers = ts.read_table(ts.simulate_survey(), "region", ["q1", "q4", "q7"])
    >>> fit = ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1))
    >>> ts.plots.profiles(fit).savefig("profiles.png")
    """
    return cut_plots.profiles(result_of(fit))


def composition(fit: Fit) -> Figure:
    """Each group's shares of the populations as a stacked bar, with its kind beneath.

    Parameters
    ----------
    fit : Fit
        The fit to draw. Of over 200 groups, an even sample is drawn.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, ts.CAVI(effort=0.1))
    >>> ts.plots.composition(fit).savefig("composition.png")
    """
    return cut_plots.composition(result_of(fit))


def differences(fit: Fit, column: str) -> Figure:
    """The groups' shares of each population against a column of the sample sheet.

    Parameters
    ----------
    fit : Fit
        The fit to draw. Of many populations, the twelve with the strongest evidence are drawn.
    column : str
        Of numbers, or with up to twelve levels.

    Examples
    --------
    >>> sheet = {"id": range(6), "ill": [1, 1, 1, 0, 0, 0]}
    >>> rows = ts.read_table(ts.simulate("san").table(), "group", sample_sheet=sheet)
    >>> fit = ts.fit(ts.FiSAN(), rows, ts.CAVI(effort=0.1))
    >>> ts.plots.differences(fit, "ill").savefig("differences.png")
    """
    return cut_plots.differences(result_of(fit), column)


def scatter(fit: Fit, group_cluster: int | None = None, features: int = 3) -> Figure:
    """The rows in bins, in the pairs of features that best separate the populations.

    A dot is a bin of five rows or more, in the colour of its commonest population. If there are
    few atoms, each has its 80% ellipse. One feature is drawn as a histogram.
    Categorical features are passed over, unless there are no others: then each atom's shares of
    the levels are drawn.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    group_cluster : int, optional
        Show only this group cluster's rows and weights.
    features : int, default 3
        Sets the number of panels: features × (features − 1) / 2.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.scatter(fit).savefig("scatter.png")
    """
    return row_plots.scatter(result_of(fit), group_cluster, features)


def row_map(fit: Fit, by: str | None = None) -> Figure:
    """A sample of the rows in two dimensions, by t-SNE. It needs the `sklearn` extra.

    A dot is a bin of five rows or more, with their mean or their commonest level or population.
    Neighbours on the map are similar. The sizes of islands and the gaps between them mean little.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    by : str, optional
        A feature, or a column of the sample sheet, to colour by in place of the population.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data, ts.CAVI(effort=0.1))
    >>> ts.plots.row_map(fit, by="y1").savefig("rows.png")
    """
    return row_plots.row_map(result_of(fit), by)


def elbo(fit: Fit) -> Figure:
    """Each start's ELBO per row, then the search from the best; for a sampler, its trace.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.elbo(fit).savefig("elbo.png")
    """
    return plots.elbo(result_of(fit))


def densities(fit: Fit, feature: int | str = 0) -> Figure:
    """One feature in each group cluster (or group): a histogram, the density and its 95% band.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    feature : int or str, default 0
        By position or by name.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.densities(fit).savefig("densities.png")
    """
    return plots.densities(result_of(fit), feature)


def checks(fit: Fit, features: int = 8) -> Figure:
    """For each feature, a histogram of all groups' rows under the density that was fitted.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    features : int, default 8
        The most to draw, spread evenly over all.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.checks(fit).savefig("checks.png")
    """
    return plots.checks(result_of(fit), features)


def weights(fit: Fit) -> Figure:
    """Each group cluster's (or group's) weights on the atoms, ordered by kind and by population.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.weights(fit).savefig("weights.png")
    """
    return plots.weights(result_of(fit))


def coclustering(fit: Fit) -> Figure:
    """The probability that two groups share a group cluster, with the groups sorted by it.

    Parameters
    ----------
    fit : Fit
        The fit to draw.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> ts.plots.coclustering(fit).savefig("coclustering.png")
    """
    return plots.coclustering(result_of(fit))
