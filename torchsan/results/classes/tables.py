"""A fit's methods for latent class analysis."""

import polars as pl

from torchsan.common.errors import InputError
from torchsan.results.record import FitRecord


class WithClasses(FitRecord):
    """All intervals are at 95%. From ten groups on, they allow for the sampling of the groups."""

    @property
    def has_classes(self) -> bool:
        """Whether the populations are the model's classes, with none merged."""
        return self.class_tables is not None and self.n_obs_metaclusters == self.n_obs_clusters

    def criteria(self) -> dict[str, float | None]:
        """With `classes`: log_likelihood, parameters, bic, elbo, entropy and smallest_class.

        Examples
        --------
        >>> ts.fit(ts.FSAN(classes=2, kinds=1), data, ts.CAVI(effort=0.1)).criteria()["parameters"]
        11
        """
        return self._class_table("criteria").row(0, named=True)

    def class_sizes(self) -> pl.DataFrame:
        """With `classes`: each one's estimated share of the rows, with its interval.

        Examples
        --------
        >>> ts.fit(ts.FSAN(classes=2), data, ts.CAVI(effort=0.1)).class_sizes().columns
        ['obs_metacluster', 'share', 'lower', 'upper']
        """
        return self._class_table("class_sizes")

    def item_probabilities(self) -> pl.DataFrame:
        """With `classes`: the probability of each level of each item in each, with its interval.

        Examples
        --------
        >>> answers = ts.read_table(ts.simulate_survey(), "region", ["q1", "q2", "q3", "q4"])
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).item_probabilities().columns
        ['obs_metacluster', 'item', 'level', 'probability', 'lower', 'upper']
        """
        return self._class_table("item_probabilities")

    def item_dependence(self) -> pl.DataFrame:
        """With `classes`: each pair of items' bivariate residual, the most dependent first.

        `residual` is χ² over its degrees of freedom, and `q` is `p` adjusted for all the pairs.

        Examples
        --------
        >>> answers = ts.read_table(ts.simulate_survey(), "region", ["q1", "q2", "q3", "q4"])
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).item_dependence().shape
        (6, 5)
        """
        return self._class_table("item_dependence")

    def class_effects(self, against: int | None = 0) -> pl.DataFrame:
        """With `classes`: the odds ratio of each class for each of the data's `covariates`.

        Parameters
        ----------
        against : int or None, default 0
            The class that the others are compared with. None for each in turn.

        Examples
        --------
        >>> items = ["q1", "q2", "q3", "q4"]
        >>> answers = ts.read_table(ts.simulate_survey(), "region", items, covariates="age")
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).class_effects().columns[:5]
        ['obs_metacluster', 'against', 'covariate', 'level', 'odds_ratio']
        """
        if not len(table := self._class_table("class_effects")):
            raise InputError("This fit has no covariates, or only one class. Give data.covariates.")
        numbers = pl.Series(self._piece_populations)
        table = table.with_columns(against=numbers.gather(table["against"]))
        if against is not None and against not in numbers:
            raise InputError(f"There is no class {against!r}. Choose from {sorted(numbers)}.")
        table = table.sort("against", maintain_order=True)
        return table if against is None else table.filter(against=against)

    def _class_table(self, name: str) -> pl.DataFrame:
        if self.class_tables is None:
            raise InputError("This is for a fixed number of classes. Fit with model.classes.")
        table = getattr(self.class_tables, name)
        if "obs_metacluster" not in table:
            return table
        if not self.has_classes:
            raise InputError(
                "This cut has merged the model's classes. Fit with fewer model.classes."
            )
        places = pl.Series(self.cuts.obs.of_piece).gather(table["obs_metacluster"])
        table = table.with_columns(obs_metacluster=places)
        return self._shown(table.sort("obs_metacluster", maintain_order=True))
