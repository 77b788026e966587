"""Import paths of earlier releases, and where their contents are now.

A module that has gone is made up when it is imported. One that has stayed answers for the names
that have left it. Nothing in the package imports through here.
"""

import importlib
import sys
from collections.abc import Iterator, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Each released module, and the modules that now hold its names.
HOMES: dict[str, str] = {
    "catalogue.cam": "catalogue.nested",
    "catalogue.fcam": "catalogue.nested",
    "catalogue.fisan": "catalogue.nested",
    "catalogue.fsan": "catalogue.nested",
    "catalogue.hhdp": "catalogue.nested",
    "catalogue.ndp": "catalogue.nested",
    "checkup": "cli.checkup",
    "cli.overrides": "cli.main",
    "cli.request": "cli.config",
    "cli.results": "cli.writing",
    "cli.startup": "cli.config",
    "cli.train": "cli.config",
    "cli.training": "cli.train",
    "cores": "common.workers",
    "data.cleaning": "data.reading.cleaning",
    "data.columns": "data.reading.columns",
    "data.decoding": "data.reading.decoding",
    "data.delimited": "data.reading.delimited",
    "data.designs": "data.designs",
    "data.formats": "data.reading.formats data.reading.opening",
    "data.grouped": "data.holding.rows",
    "data.holding.donors": "inference.engine.starts",
    "data.holding.levels": "data.holding.labels",
    "data.holding.oddities": "data.holding.data_warnings",
    "data.holding.splitting": "data.holding.rows",
    "data.labels": "data.holding.labels",
    "data.numbers": "data.reading.cells",
    "data.reader": "data.reading.reader data.grouped",
    "data.reading.categories": "data.reading.cells",
    "data.reading.codebook": "data.reading.sorting",
    "data.reading.defaults": "data.reading.features",
    "data.reading.delimited": "data.reading.delimited",
    "data.reading.numbers": "data.reading.cells",
    "data.reading.panel": "data.reading.features",
    "data.reading.paths": "data.reading.opening",
    "data.reading.r_files": "legacy.paths",
    "data.reading.typed_columns": "data.reading.formats",
    "data.reading.wanted": "data.reading.features",
    "data.reading.watching": "data.reading.source",
    "data.scales": "data.holding.scales",
    "data.simulate": "data.simulate",
    "data.simulating": "",
    "data.simulating.designs": "data.designs",
    "data.simulating.simulate": "data.simulate",
    "data.sorting": "data.reading.sorting",
    "data.source": "data.reading.source",
    "data.spec": "data.holding.spec",
    "data.splitting": "data.holding.rows",
    "data.store": "data.holding.store",
    "data.transforms": "data.holding.transforms",
    "draws": "common.draws",
    "errors": "common.errors",
    "files": "common.files",
    "floors": "common.floors",
    "inference.batches": "inference.engine.batches",
    "inference.blocks": "inference.engine.blocks inference.engine.tiles",
    "inference.cavi": "inference.engine.cavi",
    "inference.checkpoint": "inference.runtime.checkpoints inference.job",
    "inference.devices": "inference.runtime.devices",
    "inference.engine.checkpoint": "inference.runtime.checkpoints inference.job legacy.formats",
    "inference.engine.devices": "inference.runtime.devices",
    "inference.engine.events": "inference.events inference.runtime.checkpoints",
    "inference.engine.gauge": "inference.events",
    "inference.engine.job": "inference.job",
    "inference.engine.layouts": "inference.engine.layouts",
    "inference.engine.loading": "inference.engine.loading",
    "inference.engine.packing": "inference.runtime.checkpoints",
    "inference.engine.pairs": "",
    "inference.engine.precision": "common.torch_state",
    "inference.engine.processes": "inference.runtime.processes",
    "inference.engine.resident": "inference.engine.loading",
    "inference.engine.resuming": "inference.job",
    "inference.engine.scoring": "inference.engine.blocks",
    "inference.engine.shortlist": "",
    "inference.engine.starts": "inference.engine.starts",
    "inference.engine.streams": "inference.job",
    "inference.engine.subsample": "inference.engine.batches",
    "inference.engine.threads": "inference.runtime.threads",
    "inference.job": "inference.job inference.events inference.posterior.base",
    "inference.limits": "inference.methods.dispatch",
    "inference.mcmc": "",
    "inference.mcmc.chains": "inference.methods.mcmc.chains inference.posterior.sampled",
    "inference.mcmc.choice": "inference.methods.mcmc.chains",
    "inference.mcmc.hdp": "catalogue.hdp",
    "inference.mcmc.hmfm": "catalogue.hmfm",
    "inference.mcmc.levels": "weights.law weights.stick weights.dirichlet",
    "inference.mcmc.nested": "inference.methods.mcmc.nested",
    "inference.mcmc.rows": "inference.methods.mcmc.rows common.draws",
    "inference.mcmc.sampler": "inference.methods.mcmc.sampler",
    "inference.mcmc.starts": "inference.methods.mcmc.chains",
    "inference.mcmc.steps": "common.draws weights.dirichlet",
    "inference.mcmc.tilted_gamma": "catalogue.hdp",
    "inference.methods.limits": "inference.methods.dispatch",
    "inference.methods.mcmc.split_merge": "",
    "inference.methods.mcmc.split_merge.dividing": "inference.methods.mcmc.divisions",
    "inference.methods.mcmc.split_merge.move": "inference.methods.mcmc.split_and_merge",
    "inference.methods.mcmc.split_merge.pairs": "inference.methods.mcmc.divisions",
    "inference.methods.mcmc.starts": "inference.methods.mcmc.chains",
    "inference.methods.mcmc.tilted_gamma": "catalogue.hdp",
    "inference.methods.svi_steps": "inference.methods.svi",
    "inference.moves": "",
    "inference.moves.clusters": "inference.search.moves.clusters",
    "inference.moves.fewer_atoms": "inference.search.moves.fewer_atoms",
    "inference.moves.groups": "inference.search.moves.clusters",
    "inference.moves.more_atoms": "inference.search.moves.more_atoms",
    "inference.moves.proposal": "inference.search.moves.proposal",
    "inference.packing": "inference.engine.packing inference.runtime.checkpoints",
    "inference.plain": "inference.methods.restarts",
    "inference.posterior.agreement": "inference.posterior.agreement",
    "inference.posterior.densities": "inference.posterior.predictive",
    "inference.posterior.weights": "inference.posterior.mixture",
    "inference.processes": "inference.runtime.processes",
    "inference.pyro_svi": "inference.methods.pyro_svi",
    "inference.search": "inference.search.local",
    "inference.search.budget": "inference.search.local inference.search.moves.proposal",
    "inference.search.moves.exchange": "inference.search.moves.more_atoms",
    "inference.search.moves.groups": "inference.search.moves.clusters",
    "inference.search.polish": "inference.search.stages",
    "inference.search.race": "inference.search.stages",
    "inference.settings": "catalogue.pairing",
    "inference.staged": "inference.search.stages",
    "inference.starts": "inference.engine.starts",
    "inference.state": "inference.engine.state",
    "inference.subsample": "inference.engine.batches",
    "inference.svi": "inference.methods.svi",
    "inference.sweep": "inference.engine.sweep inference.engine.blocks",
    "kernels.choosing": "kernels.columns",
    "kernels.constraints": "kernels.distributions",
    "kernels.extras": "kernels.columns",
    "kernels.learning": "kernels.adaptive",
    "kernels.linear": "kernels.regression",
    "kernels.margins": "kernels.distributions",
    "kernels.products": "kernels.quadratic",
    "kernels.steps": "kernels.standardized",
    "launch": "inference.runtime.launch",
    "metaclusters.cutting": "metaclusters.diagnosis",
    "models.batch": "models.sites",
    "models.program": "models.sites",
    "models.released_hooks": "legacy.program",
    "models.settings": "catalogue.nested catalogue.hdp catalogue.hmfm",
    "moved": "legacy.paths",
    "optional": "common.errors",
    "randomness": "common.draws",
    "report.finding": "legacy.paths",
    "report.fonts": "report.style",
    "report.levels": "report.scatter",
    "report.palette": "report.colours",
    "report.safeguard": "report.screen",
    "report.story": "legacy.paths",
    "results.clustering": "inference.posterior.labels",
    "results.densities": "results.summaries.densities",
    "results.diagnostics": "results.summaries.tables",
    "results.history": "results.monitors",
    "results.holdout": "results.monitors",
    "results.imputation": "results.gaps",
    "results.labelling": "inference.posterior.labels",
    "results.monitors": "",
    "results.monitors.history": "results.monitors",
    "results.monitors.holdout": "results.monitors",
    "results.overview": "report.overview",
    "results.partition": "inference.posterior.partition",
    "results.posterior": "inference.posterior.mixture inference.posterior.base",
    "results.prediction": "inference.posterior.predictive results.summaries.densities",
    "results.quantiles": "results.sample",
    "results.returning": "results.clustering",
    "results.sample": "results.sample",
    "results.sampled": "inference.posterior.sampled inference.posterior.agreement",
    "results.similarity": "results.summaries.similarity",
    "results.simulation": "results.summaries.tables",
    "results.storage": "results.fit legacy.formats",
    "results.summaries.colours": "report.colours",
    "results.summaries.diagnostics": "results.summaries.tables",
    "results.summaries.heat": "report.views",
    "results.summaries.memo": "results.record",
    "results.summaries.misfits": "results.summaries.similarity",
    "results.summaries.overview": "report.overview",
    "results.summaries.simulation": "results.summaries.tables",
    "results.summaries.traits": "legacy.paths",
    "results.summaries.trees": "report.views",
    "results.summaries.views": "report.views",
    "results.summaries.associations": "results.summaries.facts",
    "results.tables": "results.summaries.tables",
    "results.warnings": "results.summaries.warnings",
    "settings": "common.settings",
    "text": "common.text",
    "weights.base_sampling": "weights.shared_base",
    "weights.labels": "weights.law",
    "weights.law": "common.draws",
    "weights.telescoping": "weights.dirichlet",
    "workers": "common.workers",
}
# Each released name that has changed. One with its module in front has changed only there.
RENAMED: dict[str, str] = {
    "Gauge": "ProgressEstimate",
    "LEAST_DOUBT": "VARIANCE_FLOOR",
    "LEAST_SWAY": "LOG_LIKELIHOOD_SD_FLOOR",
    "Level": "WeightLaw",
    "Priors": "BoundModel",
    "Sample": "RowSample",
    "Samples": "ChainOutput",
    "Sampling": "ChainPosition",
    "Sticks": "StickBreaking",
    "Team": "Processes",
    "TeamError": "ProcessError",
    "Witnesses": "RowFingerprint",
    "ahead": "prefetch",
    "by_chance": "label_frequencies",
    "carry_over": "convert_factors",
    "counts_rows": "is_row_counter",
    "data.delimited.Layout": "Dialect",
    "data.reading.delimited.Layout": "Dialect",
    "data.reading.watching.tell": "report_progress",
    "data.reading.watching.watched": "reporting_to",
    "dispensable": "warn_on_failure",
    "inference.engine.loading.Layout": "Tiles",
    "names_rows": "is_identifier",
    "oddities": "data_warnings",
    "owners_tell_apart": "shares_vary_by_group",
    "pack_priors": "pack_learned",
    "report.levels.profiles": "level_shares",
    "shakes": "weight_perturbations",
    "simulate": "simulated_table",
    "sort_out": "select_files",
    "taken_over": "from_stand_in",
    "unpack_priors": "unpack_learned",
    "wanted_transforms": "resolve_transforms",
}
# Internal functions that are gone, and whose names now belong to unrelated ones.
NAMESAKES = {"results.prediction.group_weights"}


class Forwarder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "torchsan" or inner not in HOMES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # an emptied folder may linger in a checkout
            spec = ModuleSpec(name, None)
        if any(old.startswith(f"{inner}.") for old in HOMES):  # it was a package
            spec.submodule_search_locations = spec.submodule_search_locations or []
        spec.loader = _Forwarding(spec.loader, inner)
        return spec


class _Forwarding(Loader):
    def __init__(self, real: Loader | None, released: str) -> None:
        self.real, self.released = real, released

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return None if self.real else _MadeUp(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if self.real is not None:
            module.__loader__ = self.real  # for tools that read the source
            self.real.exec_module(module)
        vars(module)["__getattr__"] = self._get

    def _get(self, name: str) -> Any:
        if name == "__all__" and self.real is None:
            names = {
                name for home in _homes(self.released) for name in vars(home) if name[0] != "_"
            }
            return [
                *names,
                *(old for old, new in RENAMED.items() if new in names and "." not in old),
            ]
        if found := _find(self.released, name):
            return getattr(*found)
        raise AttributeError(f"module 'torchsan.{self.released}' has no attribute {name!r}")


_before: dict[tuple[ModuleType, str], Any] = {}


class _MadeUp(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        """A program that set one of the module's constants still sets the one that is used."""
        if found := _find(self.__name__.removeprefix("torchsan."), name):
            _before.setdefault(found, getattr(*found))
            setattr(*found, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """That is how `mock.patch` and pytest undo such a change."""
        if (found := _find(self.__name__.removeprefix("torchsan."), name)) and found in _before:
            setattr(*found, _before.pop(found))
        else:
            super().__delattr__(name)


def _find(released: str, name: str) -> tuple[ModuleType, str] | None:
    """The module that has it now, and its name there."""
    if name.startswith("__") or (path := f"{released}.{name}") in NAMESAKES:
        return None
    names = [RENAMED[path]] if path in RENAMED else [name, RENAMED.get(name, name)]
    return next(((home, x) for home in _homes(released) for x in names if x in vars(home)), None)


def _homes(released: str) -> Iterator[ModuleType]:
    return (importlib.import_module(f"torchsan.{home}") for home in HOMES[released].split())


def install() -> None:
    sys.meta_path.insert(0, Forwarder())


def atom_weights(fit: Any, level: str) -> Any:
    """(k, L): each kind's or population's rows at each atom or piece."""
    from torchsan.results.summaries.traits import members_of

    if level == "obs":
        return members_of(fit, level).toarray() * fit.cutter.piece_sizes
    return members_of(fit, level) @ (fit.group_atom_counts / fit.group_sizes[:, None])


def as_shown(fit: Any) -> Any:
    """The fit as its report shows it, which is with its own cut."""
    return fit


def read_r(path: Any, name: str | None, wanted: Sequence[str]) -> Any:
    from torchsan.data.holding.spec import TableSpec
    from torchsan.data.reading.r_files import RFrame

    return RFrame(path, TableSpec(sheet=name), wanted)


def population_legend(figure: Any, fit: Any) -> None:
    from torchsan.report.finding import cut_legend

    cut_legend(figure, fit, "obs")
