"""The fused pass for NVIDIA's GPUs, in Triton. Features and ξ stay in registers and shared memory.

Nothing is added atomically, so a sweep repeats exactly. Each program sums the statistics of its
own rows. Each tile of rows writes a line of counts for each of its groups, at line (group + tile),
which no other tile writes; `add_lines` then adds each group's lines in order.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchsan.common.floors import EXPONENT_32, EXPONENT_64, NEVER

TILE_BYTES, TILES = 128, 16  # a tile has 32 rows in float32; a program takes this many tiles
SLAB = 16  # features at a time, which is also the least size that `tl.dot` takes
MOST_ATOMS = 128  # or group clusters; more would not fit in the registers
FLOOR = {torch.float32: EXPONENT_32 * math.log(2), torch.float64: EXPONENT_64 * math.log(2)}


def padded(number: int) -> int:
    return max(SLAB, triton.next_power_of_2(number))


def run(
    rows: tuple[Tensor, Tensor, Tensor],
    pairs: Tensor,
    natural: Tensor,
    weights: Tensor,
    by_group: Tensor,
    summed_out: bool = False,
) -> tuple[Tensor, Tensor]:
    """One pass over `rows`: their encoding (c, n), their groups (n,) from 0, and offsets (B + 1,).

    With log `weights` (B, L), it adds the counts to `by_group` (B, L), and returns the statistics
    (L, S) and the sum of the log-normalisers. If ξ is `summed_out`, the `weights` (K, L) are the
    group clusters', and `by_group` (B, K) gets each group's log-likelihood under each.
    """
    encoded, groups, offsets = rows
    (n_atoms, width), n_rows, n_columns = natural.shape, len(groups), by_group.shape[1]
    tile, columns = TILE_BYTES // natural.dtype.itemsize, padded(n_columns)
    n_programs = triton.cdiv(n_rows, tile * TILES)
    lines = natural.new_zeros(len(offsets) + n_programs * TILES, columns)
    statistics = natural.new_zeros(0 if summed_out else n_programs, width, n_atoms)
    how = options(natural.dtype, max(n_atoms, n_columns))
    totals = natural.new_zeros(n_programs, tile)
    sweep_rows[(n_programs,)](
        encoded,
        groups,
        pairs,
        natural.T.contiguous(),
        weights.contiguous(),
        lines,
        statistics,
        totals,
        encoded.stride(0),
        n_rows,
        width,
        n_atoms,
        n_columns,
        **constants(natural.dtype, n_atoms, n_columns, summed_out),
        **how,
    )
    add_lines[(len(by_group),)](lines, offsets, by_group, n_columns, tile, columns, **how)
    return statistics.sum(0, dtype=torch.float64).T, totals.sum(dtype=torch.float64)


def options(dtype: torch.dtype, n_atoms: int) -> dict:
    """A wider tile is shared among more threads, so that it stays in their registers."""
    n_warps = 4 if padded(n_atoms) * dtype.itemsize <= 256 else 8
    return {"num_warps": n_warps, "num_stages": 1, "enable_fp_fusion": True}


def constants(dtype: torch.dtype, n_atoms: int, n_columns: int, summed_out: bool) -> dict:
    """What a compilation of `sweep_rows` is for."""
    sizes = {"ATOMS": padded(n_atoms), "COLUMNS": padded(n_columns), "SUMMED_OUT": summed_out}
    return sizes | {
        "ROWS": TILE_BYTES // dtype.itemsize,
        "TILES": TILES,
        "SLAB": SLAB,
        "FLOOR": FLOOR[dtype],
        "NEVER": NEVER,
    }


@triton.jit
def _features(encoded, stride, pairs, rows, real, slab, width, dtype: tl.constexpr):
    """(rows, slab): products of two coordinates of x = (1, encoded row), and 0 on padding."""
    used = real[:, None] & (slab < width)[None, :]
    features = tl.where(used, 1.0, 0.0).to(dtype)
    for side in tl.static_range(2):
        coordinate = tl.load(pairs + 2 * slab + side, slab < width, 0)[None, :]
        place = encoded + (coordinate - 1) * stride + rows[:, None]
        features *= tl.load(place, used & (coordinate > 0), 1.0).to(dtype)
    return features


@triton.jit
def _times(left, right):
    return tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)  # never TF32


@triton.jit(do_not_specialize=["stride", "n_rows", "width", "n_atoms", "n_columns"])
def sweep_rows(
    encoded,
    groups,
    pairs,
    natural,
    weights,
    lines,
    statistics,
    totals,
    stride,
    n_rows,
    width,
    n_atoms,
    n_columns,
    ATOMS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SUMMED_OUT: tl.constexpr,
    ROWS: tl.constexpr,
    TILES: tl.constexpr,
    SLAB: tl.constexpr,
    FLOOR: tl.constexpr,
    NEVER: tl.constexpr,
):
    dtype: tl.constexpr = natural.dtype.element_ty
    program = tl.program_id(0)
    atoms, columns, within = tl.arange(0, ATOMS), tl.arange(0, COLUMNS), tl.arange(0, ROWS)
    is_atom, total = (atoms < n_atoms)[None, :], tl.zeros((ROWS,), dtype)
    for tile in range(program * TILES, tl.minimum((program + 1) * TILES, tl.cdiv(n_rows, ROWS))):
        rows = tile * ROWS + within
        real, group = rows < n_rows, tl.load(groups + tl.minimum(rows, n_rows - 1))

        logits = tl.zeros((ROWS, ATOMS), dtype)
        if not SUMMED_OUT:
            logits += tl.load(weights + group[:, None] * n_atoms + atoms[None, :], is_atom, 0.0)
        for first in range(0, width, SLAB):
            slab = first + tl.arange(0, SLAB)
            cells, inside = (
                slab[:, None] * n_atoms + atoms[None, :],
                (slab < width)[:, None] & is_atom,
            )
            features = _features(encoded, stride, pairs, rows, real, slab, width, dtype)
            logits += _times(features, tl.load(natural + cells, inside, 0.0))
        top = tl.max(tl.where(is_atom, logits, NEVER), 1)[:, None]
        powers = tl.where(is_atom, tl.exp(tl.where(logits - top < FLOOR, FLOOR, logits - top)), 0.0)

        if SUMMED_OUT:
            is_cell = (atoms < n_atoms)[:, None] & (columns < n_columns)[None, :]
            omega = tl.load(weights + columns[None, :] * n_atoms + atoms[:, None], is_cell, 1.0)
            terms = tl.where(real[:, None], tl.log(_times(powers, omega)) + top, 0.0)
        else:
            normaliser = tl.sum(powers, 1)
            total += tl.where(real, tl.log(normaliser) + tl.sum(top, 1), 0.0)
            terms = powers * tl.where(real, 1.0 / normaliser, 0.0)[:, None]  # ξ
            own = statistics + program.to(tl.int64) * width * n_atoms
            for first in range(0, width, SLAB):
                slab = first + tl.arange(0, SLAB)
                cells = slab[:, None] * n_atoms + atoms[None, :]
                inside = (slab < width)[:, None] & is_atom
                features = _features(encoded, stride, pairs, rows, real, slab, width, dtype)
                sums = tl.load(own + cells, inside, 0.0) + _times(tl.trans(features), terms)
                tl.store(own + cells, sums, inside)
            tl.debug_barrier()  # the next tile's threads read what these wrote

        present = tl.min(group) + within
        members = tl.where(present[:, None] == group[None, :], 1.0, 0.0).to(dtype)
        line = lines + (present + tile)[:, None] * COLUMNS + columns[None, :]
        tl.store(line, _times(members, terms), (present <= tl.max(group))[:, None])
    tl.store(totals + program * ROWS + within, total)


@triton.jit(do_not_specialize=["n_columns"])
def add_lines(lines, offsets, by_group, n_columns, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    group, columns = tl.program_id(0), tl.arange(0, COLUMNS)
    first = group + tl.load(offsets + group) // ROWS
    last = group + (tl.load(offsets + group + 1) - 1) // ROWS
    sums = tl.zeros((8, COLUMNS), tl.float64)
    for start in range(first, last + 1, 8):
        some = start + tl.arange(0, 8)[:, None]
        sums += tl.load(lines + some * COLUMNS + columns[None, :], some <= last, 0.0).to(tl.float64)
    cells, used = by_group + group * n_columns + columns, columns < n_columns
    tl.store(cells, tl.load(cells, used, 0.0) + tl.sum(sums, 0), used)
