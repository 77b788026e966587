"""The models by name. Like all settings they are free of torch, so the command line starts fast."""

from torchsan.models.hierarchical import HDP, HMFM
from torchsan.models.nested import CAM, FCAM, FSAN, HHDP, NDP, FiSAN
from torchsan.models.settings import Model

__all__ = ["CAM", "FCAM", "FSAN", "HDP", "HHDP", "HMFM", "NDP", "FiSAN"]

# By the name that `model=` takes, in the order that messages list them.
MODELS: dict[str, type[Model]] = {
    model.name: model for model in (FiSAN, FSAN, CAM, FCAM, NDP, HHDP, HDP, HMFM)
}
