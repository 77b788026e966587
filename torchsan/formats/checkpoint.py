"""The checkpoint: one safetensors file, with a JSON header in its metadata."""

import json
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.common.files import atomic
from torchsan.formats import VERSION
from torchsan.formats.schema import Schema

METADATA_KEY = "torchsan"
UNREADABLE = safetensors.SafetensorError, ValueError, KeyError, TypeError

# The tag of each step that a fit can stop at, and the keys of its position in that step.
SEARCH = "Searching"
FINAL_CAVI = "Polishing"
RESTARTS = "Starting"
SVI = "Stepping"
SAMPLING = "Sampling"
POSITIONS = {
    SEARCH: Schema("stage", "round", "in_content_order", quiet="idle_rounds"),
    FINAL_CAVI: Schema("iterations", "converged"),
    RESTARTS: Schema("start", "iteration", "best_converged"),
    SVI: Schema("step", "running_elbo", "best_held_out", quiet="idle_windows", reviews="rounds"),
    SAMPLING: Schema("iteration", "n_kept"),
}
# Keys of the search's position that earlier versions wrote, and that resuming does not need.
RETIRED_KEYS = "sweeps", "credit", "drift"

# What identifies a fit, beside its settings. Versions 1 and 2 knew the rows only by their sample.
PROBLEM = Schema(
    **{"seed": "seed", "data": "sample", "extra column": "sample_extras", "all rows": "all_rows"},
    batch="batch",
    weights="weights",
    init_from="init_from",
    computed="computed",
)
DATA_KEYS = dict.fromkeys(["weights", "data", "all rows", "computed"], "data")
DATA_KEYS["extra column"] = "extra columns"
# Processors round logarithms and matrix products differently, so "computed" stands in for these.
EXACT_KEYS = "data", "all rows"
ROUNDING = 1e-9  # allowed in a feature's sum, as a share of its norm


def write(
    path: Path,
    problem: dict[str, Any],
    tag: str,
    position: dict[str, Any],
    tensors: dict[str, Tensor],
) -> None:
    """Replace the file atomically. The tensors must be on the host, and contiguous."""
    header = {
        "format_version": VERSION,
        "problem": problem,
        "kind": tag,
        "position": position,
        "checksum": checksum(tensors),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {METADATA_KEY: json.dumps(header)}))


def read(path: Path, problem: dict[str, Any]) -> tuple[str, dict[str, Any], dict[str, Tensor]]:
    """The tag, the position and the tensors. The checkpoint of another problem is refused."""
    try:
        header = _header(path)
        tensors = safetensors.torch.load_file(path)
        newer = header["format_version"] > VERSION
        if not newer and header["checksum"] != checksum(tensors):
            raise ValueError("it does not match its checksum")
    except UNREADABLE as error:
        raise InputError(f"{path} is damaged ({error}). Delete it to start again.") from None
    if newer:
        raise InputError(f"{path} was written by a newer torchsan. Upgrade torchsan.")
    is_computed = header["problem"].get("computed") is not None
    for key, stored in header["problem"].items():
        if key == "computed" and _within_rounding(stored, problem[key]):
            continue
        if _agrees(stored, problem.get(key)) or (key in EXACT_KEYS and is_computed):
            continue
        if key in DATA_KEYS:
            raise InputError(
                f"{path} belongs to a fit with different {DATA_KEYS[key]}: the rows have changed "
                "since. Fit them in a new run, or with a new checkpoint."
            )
        raise InputError(
            f"{path} belongs to a fit with a different {key}. Resume with the same {key}, or "
            "start a new run."
        )
    position = {key: value for key, value in header["position"].items() if key not in RETIRED_KEYS}
    if header["kind"] == SEARCH:
        position.setdefault("in_content_order", False)  # versions 1 to 3 searched the rows as read
    return header["kind"], position, tensors


def checksum(tensors: dict[str, Tensor]) -> int:
    crc = 0
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].numpy().tobytes(), crc)
    return crc


def _header(path: Path) -> dict[str, Any]:
    with safetensors.safe_open(path, "pt") as file:
        return json.loads(file.metadata()[METADATA_KEY])


def _within_rounding(stored: dict[str, Any] | None, current: dict[str, Any] | None) -> bool:
    if stored is None or current is None or stored["exact"] != current["exact"]:
        return False
    triples = zip(stored["sums"], current["sums"], stored["norms"], strict=True)
    return all(abs(before - now) <= ROUNDING * norm for before, now, norm in triples)


def _agrees(stored: Any, current: Any) -> bool:
    """Settings added since the checkpoint was written do not count against it."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(_agrees(value, current.get(key)) for key, value in stored.items())
    return stored == current


def resumed_model(model: Any, path: Path) -> Any:
    """The model's settings, pinned to the limits and the kernel that the checkpoint's fit had.

    Version 1 chose no kernel by the columns, and had no `kernel.step`, which was in effect 0.
    """
    try:
        settings = _header(path)["problem"]["model"]
        stored = settings["kernel"]
    except (OSError, *UNREADABLE):  # `read` reports these
        return model
    limits = {"max_obs_clusters", "max_group_clusters"} & settings.keys() & dict(model).keys()
    for key in limits - model.model_fields_set:
        if settings[key] >= getattr(model, key):  # they grow, and in version 3 did not
            model = model.replace(**{key: settings[key]})
    kernel = model.kernel
    if stored.get("_class") != kernel.to_json()["_class"]:
        return model
    infers_step = kernel.to_json().get("step", 0) is None
    if infers_step and stored.get("step", 0) == 0:
        kernel = kernel.replace(step=0)
    return model.replace(kernel=kernel)
