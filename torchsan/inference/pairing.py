"""Which models go with which methods."""

from torchsan.common.errors import InputError, coded
from torchsan.data.holding.spec import MANY_ROWS
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.kernels.settings import Kernel, Regression
from torchsan.models.catalogue import MODELS
from torchsan.models.settings import Model


def default_method(model: Model, earlier: Method | None = None, n_rows: int = 0) -> Method:
    """The model's first method, or SVI for many rows. A fit by SVI or Pyro goes on by the same."""
    if isinstance(earlier, SVI | Pyro) and earlier.name in model.methods:
        return earlier
    if model.methods[0] != CAVI.name:
        return Gibbs()
    is_plain = earlier is None and not model.n_classes and SVI.name in model.methods
    return SVI() if is_plain and n_rows > MANY_ROWS else CAVI()


def suited_to_size(method: Method, model: Model, n_rows: int) -> Method:
    """For `inference=auto`: SVI if that is the default, unless one of CAVI's own keys is set."""
    shared = method.model_dump(include={*Method.model_fields, "effort"})
    is_free = method.model_dump() == CAVI(**shared).model_dump()
    return SVI(**shared) if is_free and default_method(model, None, n_rows) == SVI() else method


def takes_any_order(model: Model, method: Method) -> bool:
    """Whether they can fit rows that are not sorted by group. A user's kernel may need that."""
    kernel = model.kernel
    is_ours = type(kernel).__module__ == Kernel.__module__ and not isinstance(kernel, Regression)
    return isinstance(method, CAVI | SVI) and is_ours and model.shares_atoms and not model.n_classes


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
