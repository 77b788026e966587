"""Refusing a task that cannot be done, before any work is spent on it."""

from numbers import Integral
from typing import Any

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import distinct_values
from torchsan.inference.pairing import check_pair
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.settings import CAVI, SVI, Method
from torchsan.kernels.columns import check_gaps
from torchsan.kernels.family import Family
from torchsan.kernels.settings import Covariates, Kernel
from torchsan.models.settings import Model
from torchsan.results.classes.analysis import check_classes

ARGUMENTS: dict[type, str] = {
    Model: "the model, such as torchsan.FiSAN()",
    GroupedData: "the data, from torchsan.read_table, torchsan.GroupedData or torchsan.Stream",
    Method: "the method, such as torchsan.CAVI()",
}


def check_type(value: Any, wanted: type) -> None:
    if isinstance(value, wanted):
        return
    given = (
        f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
    )
    raise InputError(f"fit(model, data, method) got {given} where it needs {ARGUMENTS[wanted]}.")


def check_arguments(model: Any, data: Any, method: Any, seed: Any) -> None:
    check_type(model, Model)
    check_type(data, GroupedData)
    check_type(method, Method)
    check_pair(model, method)
    if data.weights is not None and not isinstance(method, CAVI | SVI):
        raise InputError(
            f"inference={method.name} takes no weights, since it gives each row a single atom. Use "
            "inference=cavi or svi, or drop data.weights."
        )
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed={seed!r} cannot be used: give a whole number from 0.")
    if Processes.current().size > 1 and not isinstance(method, CAVI | SVI):
        raise InputError(f"inference={method.name} runs in one process. Start it without torchrun.")


def check_columns(data: GroupedData, kernel: Kernel, fresh: bool) -> None:
    check_gaps(data, not isinstance(kernel, Covariates), kernel.name)  # before it reads the rows
    for feature, name in enumerate(data.feature_names if fresh and data.has_gaps else ()):
        if not len(distinct_values(data, feature, 0)):
            raise InputError(f"Every cell of {name!r} is empty. Leave it out of data.features.")


def check_family(family: Family, kernel: Kernel, method: Method, data: GroupedData) -> None:
    check_gaps(data, family.takes_gaps, kernel.name)
    if method.backend == "fused" and not family.fuses:
        raise InputError(
            f"inference.backend=fused does not serve kernel={kernel.name}. Use "
            "inference.backend=auto."
        )


def check_admitted(model: Model, data: GroupedData) -> None:
    if data.labels is not None and data.before_units is not None:
        raise InputError(
            "With kernel.unit the rows of a unit share a population, which their labels may "
            "contradict. Drop kernel.unit or data.labels."
        )
    check_classes(model, data)
