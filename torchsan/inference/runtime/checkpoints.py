"""What a checkpoint holds: a point to resume from, and the fingerprint of its problem."""

import json
import zlib
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsan.common.settings import Settings
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.file_values import FileValues
from torchsan.data.holding.spec import TableSpec
from torchsan.formats import checkpoint

Tensors = dict[str, torch.Tensor]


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
    position: dict[str, Any]
    tensors: Tensors


def identify_problem(
    data: GroupedData, seed: int, *settings: Settings, start: Tensors | None = None
) -> dict[str, Any]:
    """What must be the same for a checkpoint to belong to a fit. `start` is that of `init_from`."""
    # A stream's sample is the same in any order of its rows.
    checksums = _checksums_of_rows(data if data.read_again is None else data.sample)
    if data.unsorted is None:
        values, extras = data.rows(np.arange(0, data.n_rows, max(1, data.n_rows // 10_000)))
        sample = [zlib.crc32(data.offsets.tobytes()), zlib.crc32(values.tobytes())]
    else:  # the files' checksums stand for the values, so how they are read must be the same
        spec = data.recipe.spec if data.recipe else TableSpec()
        options = spec.model_dump_json(exclude_defaults=True, exclude={"sample_sheet"})
        sample = [zlib.crc32(data.group_sizes.tobytes()), zlib.crc32(options.encode())]
        extras = {}
    fingerprint = SimpleNamespace(
        seed=seed,
        sample=[data.n_rows, *sample],
        sample_extras={name: zlib.crc32(column.tobytes()) for name, column in extras.items()},
        all_rows=checksums,
        computed=None if data.unsorted else _sums_if_computed(data, checksums[1:]),
        batch=data.batches and zlib.crc32(np.ascontiguousarray(data.batches.codes).data),
        weights=None if data.weights is None else zlib.crc32(data.weights.data),
        init_from=start and checkpoint.checksum(storable(start)),
    )
    problem = {group.section: group.to_json() for group in settings}
    problem |= checkpoint.PROBLEM.dump(fingerprint)
    return json.loads(json.dumps(problem))  # so that it compares equal to a stored one


def _checksums_of_rows(data: GroupedData) -> list[int]:
    """A CRC-32 of the features, and one of each extra column, whatever the size of a chunk."""
    if isinstance(data.values, FileValues):
        return data.values.checksums()
    checksums: defaultdict[int, int] = defaultdict(int)
    for chunk in data.chunks():
        values, extras = data.rows(chunk)
        for i, array in enumerate([values, *(extras[name] for name in sorted(extras))]):
            checksums[i] = zlib.crc32(np.ascontiguousarray(array).data, checksums[i])
    return list(checksums.values())


def _sums_if_computed(data: GroupedData, of_extras: list[int]) -> dict[str, Any] | None:
    """If the features were transformed: a sum of each that depends on every row, and its norm."""
    recipe = data.original_rows.recipe
    if not recipe or not (recipe.projection or any(x.name != "none" for x in recipe.fitted())):
        return None
    sums = squares = np.zeros(1)
    for chunk in data.chunks():
        values = np.nan_to_num(data.rows(chunk).values, nan=np.pi)
        # Each row has its own weight, so that changes do not cancel.
        sums = sums + (2 + np.cos(np.arange(chunk.start, chunk.stop))) @ values
        squares = squares + np.einsum("ij,ij->j", values, values)
    exact = [len(sums), zlib.crc32(data.offsets.tobytes()), *of_extras]
    return {"exact": exact, "sums": sums.tolist(), "norms": np.sqrt(squares).tolist()}


def read_checkpoint(path: Path, problem: dict[str, Any]) -> Snapshot:
    kind, position, tensors = checkpoint.read(path, problem)
    return Snapshot(kind, position, storable(tensors))


def storable(tensors: Tensors) -> Tensors:
    """Copies as safetensors wants them: on the host, contiguous, and sharing no memory."""
    return {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
