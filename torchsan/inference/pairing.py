"""Which models go with which methods."""

from torchsan.common.errors import InputError, coded
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.models.catalogue import MODELS
from torchsan.models.settings import Model


def default_method(model: Model, earlier: Method | None = None) -> Method:
    """The model's first method, or the `earlier` one when continuing a fit by SVI or Pyro."""
    if isinstance(earlier, SVI | Pyro) and earlier.name in model.methods:
        return earlier
    return CAVI() if model.methods[0] == CAVI.name else Gibbs()


def ignored_keys(model: Model, method: Method, continues: bool) -> list[str]:
    """A warning for each changed setting that has no effect. `continues`: `init_from` is set."""
    unused = method.unused_keys()
    if continues and isinstance(method, CAVI):
        unused["starts"] = "init_from is the start"
        if not method.moves:
            unused["effort"] = "init_from is the start"
    ignored = [*model.ignored(), *model.kernel.ignored(), *method.ignored(unused)]
    if continues and isinstance(method, Gibbs) and method.start == "dispersed":
        ignored.append("init_from sets only the kernel's prior: inference.start is dispersed.")
    return [coded("ignored_key", text) for text in ignored]


def check_pair(model: Model, method: Method) -> None:
    """Refuse a model and a method that do not go together, naming those that do."""
    if method.name not in model.methods:
        *others, last = (name for name, other in MODELS.items() if method.name in other.methods)
        raise InputError(
            f"model={model.name} does not go with inference={method.name}. Use "
            f"inference={' or '.join(model.methods)}; {', '.join(others)} and {last} go with "
            f"{method.name}."
        )
    if (model.n_classes or model.n_kinds) and not isinstance(method, CAVI | SVI):
        raise InputError(
            f"model.classes and model.kinds need inference=cavi or svi, not {method.name}."
        )
    if isinstance(method, Pyro) and model.kernel.label_columns:
        raise InputError("kernel.unit does not go with inference=pyro. Use cavi, svi or gibbs.")
    if isinstance(method, Gibbs) and method.sampler not in ("auto", *model.samplers):
        raise InputError(
            f"model={model.name} does not go with inference.sampler={method.sampler}. Its "
            f"samplers are: {', '.join(model.samplers)}."
        )
