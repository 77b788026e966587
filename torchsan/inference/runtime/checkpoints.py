"""Checkpoints: one safetensors file, replaced atomically.

docs/formats.md describes the format. Any change to it takes a new FORMAT_VERSION and a migration.
"""

import json
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.torch
import torch

from torchsan.common.errors import InputError
from torchsan.common.files import atomic
from torchsan.common.settings import Settings
from torchsan.data.grouped import GroupedData

Tensors = dict[str, torch.Tensor]

FORMAT_VERSION = 4
OF_THE_DATA = "weights", "data", "extra column", "all rows"


class Snapshot(NamedTuple):
    """A point that a fit could be resumed from, as `Monitor.snapshot` is given it.

    Parameters
    ----------
    kind : str
        Which step of the method it is at.
    position : dict
        How far it has come, in plain values.
    tensors : dict of tensors
        The state. They are never changed again, and some may be on the GPU.

    Examples
    --------
    >>> ts.Snapshot("Polishing", {"iterations": 30}, {}).position
    {'iterations': 30}
    """

    kind: str
    position: dict[str, Any]  # plain values
    tensors: Tensors


def identify_problem(
    data: GroupedData, seed: int, *settings: Settings, start: Tensors | None = None
) -> dict[str, Any]:
    """What must be the same for a checkpoint to belong to a fit. `start` is that of `init_from`."""
    problem: dict[str, Any] = {group.section: group.to_json() for group in settings}
    problem["seed"] = seed
    # Versions 1 and 2 knew the data only by this sample.
    values, extras = data.rows(np.arange(0, data.n_rows, max(1, data.n_rows // 10_000)))
    problem["data"] = [
        data.n_rows,
        zlib.crc32(data.offsets.tobytes()),
        zlib.crc32(values.tobytes()),
    ]
    problem["extra column"] = {name: zlib.crc32(x.tobytes()) for name, x in extras.items()}
    problem["all rows"] = _checksums_of_rows(data)
    problem["batch"] = data.batches and zlib.crc32(np.ascontiguousarray(data.batches.codes).data)
    problem["weights"] = None if data.weights is None else zlib.crc32(data.weights.data)
    problem["init_from"] = start and _checksum(storable(start))
    return json.loads(json.dumps(problem))


def _checksums_of_rows(data: GroupedData) -> list[int]:
    """A CRC-32 of the features, and one of each extra column, whatever the size of a chunk."""
    checksums: defaultdict[int, int] = defaultdict(int)
    for chunk in data.chunks():
        values, extras = data.rows(chunk)
        for i, array in enumerate([values, *(extras[name] for name in sorted(extras))]):
            checksums[i] = zlib.crc32(np.ascontiguousarray(array).data, checksums[i])
    return list(checksums.values())


def write_checkpoint(path: Path, problem: dict[str, Any], snapshot: Snapshot) -> None:
    tensors = storable(snapshot.tensors)
    header = {
        "format_version": FORMAT_VERSION,
        "problem": problem,
        "kind": snapshot.kind,
        "position": snapshot.position,
        "checksum": _checksum(tensors),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"torchsan": json.dumps(header)}))


def read_checkpoint(path: Path, problem: dict[str, Any]) -> Snapshot:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["torchsan"])
            tensors = storable({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
        newer = header["format_version"] > FORMAT_VERSION
        if not newer and header["checksum"] != _checksum(tensors):
            raise ValueError("it does not match its checksum")
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it to start again.") from None
    if newer:
        raise InputError(f"{path} was written by a newer torchsan. Upgrade torchsan.")
    for part, stored in header["problem"].items():
        if _agrees(stored, problem.get(part)):
            continue
        if part in OF_THE_DATA:
            what = "extra columns" if part == "extra column" else "data"
            raise InputError(
                f"{path} belongs to a fit with different {what}: the rows have changed since. Fit "
                "them in a new run, or with a new checkpoint."
            )
        raise InputError(
            f"{path} belongs to a fit with a different {part}. Resume with the same {part}, or "
            "start a new run."
        )
    return Snapshot(header["kind"], header["position"], tensors)


def _agrees(stored: Any, current: Any) -> bool:
    """Settings added since the checkpoint was written do not count against it."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(_agrees(value, current.get(key)) for key, value in stored.items())
    return stored == current


def _checksum(tensors: Tensors) -> int:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().tobytes(), checksum)
    return checksum


def storable(tensors: Tensors) -> Tensors:
    """Copies as safetensors wants them: on the host, contiguous, and sharing no memory."""
    return {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
