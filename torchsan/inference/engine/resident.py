"""A table's rows on a device, from which blocks and mini-batches are gathered there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.runtime.devices import ROWS_SHARE, Placement
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.family import Family, encode_around_gaps

FLOAT32_REACH = 1e3  # in the family's units; the squares of more leave float32 no digits
LAYOUT_BYTES = 2 * 9  # a row's index and mask, in the exact blocks and in the search's


def checked_encoding(
    family: Family, data: GroupedData, rows: np.ndarray | slice, placement: Placement
) -> tuple[Tensor, Tensor | None]:
    encoded, empty = encode_around_gaps(family, data.rows(rows))
    if placement.unguarded and encoded.abs().max() > FLOAT32_REACH:
        raise InputError(
            "Some values lie too far from the rest for a float32 sweep. Use "
            "inference.precision=float64, or tame them with data.transform."
        )
    return encoded, empty


class Resident(NamedTuple):
    """The sorted rows from `first` on, encoded. Their features would be d / 2 times as large."""

    first: int
    encoded: Tensor  # (c, n)
    empty: Tensor | None  # (d, n), true at each gap
    chosen: np.ndarray | None = None  # for a batch: which sorted rows its own are

    @classmethod
    def upload(
        cls, data: GroupedData, family: Family, placement: Placement, span: tuple[int, int]
    ) -> "Resident | None":
        """All the rows if they fit, or else those of the span, or else none."""
        width = len(family.encode(data.rows(slice(0, 1))))
        a_row = width * placement.dtype.itemsize + data.n_features * data.has_gaps + LAYOUT_BYTES
        most = placement.room(ROWS_SHARE) // a_row
        first, last = (0, data.n_rows) if data.n_rows <= most else span
        if placement.on_host or last - first > most:
            return None
        encoded = torch.empty(width, last - first, dtype=placement.dtype, device=placement.device)
        empty = (
            encoded.new_zeros((data.n_features, last - first), dtype=torch.bool)
            if data.has_gaps
            else None
        )
        step = placement.block_rows(width) // 4
        chunks = [slice(start, min(start + step, last)) for start in range(first, last, step)]
        read = spread(lambda chunk: checked_encoding(family, data, chunk, placement), chunks)
        for chunk, (values, gaps) in zip(chunks, read, strict=True):
            columns = slice(chunk.start - first, chunk.stop - first)
            encoded[:, columns] = placement.put(values)
            if empty is not None and gaps is not None:
                empty[:, columns] = placement.put(gaps > 0)
        return cls(first, encoded, empty)

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Of these sorted rows, among its columns."""
        return (rows if self.chosen is None else self.chosen[rows]) - self.first

    def gather(self, places: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        empty = None if self.empty is None else self.empty.index_select(1, places).to(dtype)
        return self.encoded.index_select(1, places).to(dtype), empty
