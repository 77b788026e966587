"""From rows as they were read to the features that were fitted."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchsan.data.holding.spec import Projection, Recipe, Transform
from torchsan.serving.tensors import buffer

# What follows a transform's shift and scale.
FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "log": torch.log,
    "log1p": torch.log1p,
    "probit": torch.special.ndtri,
    "minmax_probit": torch.special.ndtri,
    "arcsinh": torch.asinh,
    "standardize": torch.positive,
}


class Transformed(nn.Module):
    """The features that have one kind of transform."""

    def __init__(self, name: str, transforms: list[Transform]) -> None:
        super().__init__()
        columns = [i for i, transform in enumerate(transforms) if transform.name == name]
        self.name = name
        self.columns = buffer(columns)
        self.shift = buffer([float(transforms[i].shift) for i in columns])
        self.scale = buffer([float(transforms[i].scale) for i in columns])
        self.margin = buffer([float(transforms[i].margin) for i in columns])

    def forward(self, rows: Tensor) -> Tensor:
        values = (rows.index_select(1, self.columns) - self.shift) / self.scale
        if self.name == "minmax_probit":
            values = values.clamp(self.margin, 1 - self.margin)
        return rows.index_copy(1, self.columns, FUNCTIONS[self.name](values))


class Components(nn.Module):
    def __init__(self, projection: Projection) -> None:
        super().__init__()
        self.centre = buffer(projection.centre)
        self.weights = buffer((np.array(projection.loadings) / projection.units).T)

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.centre) @ self.weights


def features_of(recipe: Recipe | None) -> nn.Sequential:
    if recipe is None:
        return nn.Sequential()
    transforms = recipe.fitted()
    names = sorted({transform.name for transform in transforms} - {"none"})
    steps = nn.Sequential(*(Transformed(name, transforms) for name in names))
    return steps.append(Components(recipe.projection)) if recipe.projection else steps
