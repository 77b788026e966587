"""The sweep's kernels for NVIDIA's GPUs, in Triton. `sweep` launches them.

Arrays hold one line for each coordinate or atom, with the rows along it. Every line is `stride`
long, which is a whole number of tiles, so no load needs a mask for the rows. Nothing is added
atomically, so a sweep repeats exactly.

Triton's tiles are powers of two. To pad 35 atoms to 40 and not to 64, a product takes its atoms
in a main tile of MAIN and a second of EXTRA, which may be 0.
"""

import triton
import triton.language as tl


@triton.jit
def _times(left, right):
    """A matrix product on the tensor cores. In float32, three in TF32 give float32's accuracy."""
    precision: tl.constexpr = "tf32x3" if left.dtype == tl.float32 else "ieee"
    return tl.dot(left, right, input_precision=precision, out_dtype=left.dtype)


@triton.jit
def _at(array, lines, columns, stride):
    """The addresses (lines, columns) in a matrix."""
    return array + lines[:, None] * stride + columns[None, :]


@triton.jit
def _features(x, pairs, slab, rows, stride):
    """(slab, rows): for each pair, the product of two lines of `x`."""
    first = tl.load(_at(x, tl.load(pairs + 2 * slab), rows, stride))
    second = tl.load(_at(x, tl.load(pairs + 2 * slab + 1), rows, stride))
    return first * second


@triton.jit(do_not_specialize=["n_atoms"])
def score_features(
    x,
    pairs,
    coefficients,
    logits,
    stride,
    width,
    n_atoms,
    ROWS: tl.constexpr,
    SLAB: tl.constexpr,
    MAIN: tl.constexpr,
    EXTRA: tl.constexpr,
):
    """logits = coefficients @ features. The features exist only on chip, a slab at a time."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    first_atom = tl.program_id(1) * (MAIN + EXTRA)
    main = first_atom + tl.arange(0, MAIN)
    main_sums = tl.zeros((ROWS, MAIN), x.dtype.element_ty)
    if EXTRA:
        extra = first_atom + MAIN + tl.arange(0, EXTRA)
        extra_sums = tl.zeros((ROWS, EXTRA), x.dtype.element_ty)
    for start in range(0, width, SLAB):
        slab = start + tl.arange(0, SLAB)
        features = _features(x, pairs, slab, rows, stride).T
        main_sums += _times(features, tl.load(_at(coefficients, main, slab, width)).T)
        if EXTRA:
            extra_sums += _times(features, tl.load(_at(coefficients, extra, slab, width)).T)
    tl.store(_at(logits, main, rows, stride), main_sums.T, main[:, None] < n_atoms)
    if EXTRA:
        tl.store(_at(logits, extra, rows, stride), extra_sums.T, extra[:, None] < n_atoms)


@triton.jit(do_not_specialize=["n_coordinates", "n_atoms"])
def score_forms(
    x,
    forms,
    logits,
    stride,
    size,
    n_coordinates,
    n_atoms,
    ROWS: tl.constexpr,
    SLAB: tl.constexpr,
    MAIN: tl.constexpr,
    EXTRA: tl.constexpr,
):
    """logits[l] = Σᵢ x[i] × (forms[i, l] · x), with no features. forms[i, l, j] is 0 for j > i."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    first_atom = tl.program_id(1) * (MAIN + EXTRA)
    padded_atoms = tl.num_programs(1).to(tl.int64) * (MAIN + EXTRA)
    main = first_atom + tl.arange(0, MAIN)
    main_sums = tl.zeros((ROWS, MAIN), x.dtype.element_ty)
    if EXTRA:
        extra = first_atom + MAIN + tl.arange(0, EXTRA)
        extra_sums = tl.zeros((ROWS, EXTRA), x.dtype.element_ty)
    for start in range(0, size, SLAB):
        slab = start + tl.arange(0, SLAB)
        inner = tl.load(_at(x, slab, rows, stride), slab[:, None] < n_coordinates, 0.0).T
        for i in range(start, n_coordinates):
            outer = tl.load(x + i * stride + rows)[:, None]
            form = forms + i * padded_atoms * size
            main_sums += outer * _times(inner, tl.load(_at(form, main, slab, size)).T)
            if EXTRA:
                extra_sums += outer * _times(inner, tl.load(_at(form, extra, slab, size)).T)
    tl.store(_at(logits, main, rows, stride), main_sums.T, main[:, None] < n_atoms)
    if EXTRA:
        tl.store(_at(logits, extra, rows, stride), extra_sums.T, extra[:, None] < n_atoms)


@triton.jit(do_not_specialize=["width", "n_atoms", "chunk_tiles"])
def sum_features(
    x,
    pairs,
    xi,
    sums,
    stride,
    width,
    n_atoms,
    chunk_tiles,
    ROWS: tl.constexpr,
    SLAB: tl.constexpr,
    MAIN: tl.constexpr,
    EXTRA: tl.constexpr,
):
    """sums[chunk] = features @ ξᵀ over a chunk of rows. They stay in registers till its end."""
    slab = tl.program_id(0) * SLAB + tl.arange(0, SLAB)
    first_atom = tl.program_id(1) * (MAIN + EXTRA)
    main = first_atom + tl.arange(0, MAIN)
    main_sums = tl.zeros((SLAB, MAIN), x.dtype.element_ty)
    if EXTRA:
        extra = first_atom + MAIN + tl.arange(0, EXTRA)
        extra_sums = tl.zeros((SLAB, EXTRA), x.dtype.element_ty)
    chunk = tl.program_id(2)
    for tile in range(chunk * chunk_tiles, tl.minimum((chunk + 1) * chunk_tiles, stride // ROWS)):
        rows = tile * ROWS + tl.arange(0, ROWS)
        features = _features(x, pairs, slab, rows, stride)
        # Padding repeats the last atom, which is cheaper than a mask. Its sums are not stored.
        shares = tl.load(_at(xi, tl.minimum(main, n_atoms - 1), rows, stride))
        main_sums += _times(features, shares.T)
        if EXTRA:
            shares = tl.load(_at(xi, tl.minimum(extra, n_atoms - 1), rows, stride))
            extra_sums += _times(features, shares.T)
    sums += chunk.to(tl.int64) * width * n_atoms
    is_real = slab[:, None] < width
    tl.store(_at(sums, slab, main, n_atoms), main_sums, is_real & (main[None, :] < n_atoms))
    if EXTRA:
        tl.store(_at(sums, slab, extra, n_atoms), extra_sums, is_real & (extra[None, :] < n_atoms))


@triton.jit
def _exponentiate(logits, is_atom, LEAST_EXPONENT: tl.constexpr):
    """exp(logits − each row's largest) (atoms, rows), and that largest (rows,)."""
    top = tl.max(tl.where(is_atom, logits, -float("inf")), 0)
    shifted = logits - top[None, :]
    # Unlike tl.maximum, this keeps a NaN.
    return tl.where(
        is_atom, tl.exp(tl.where(shifted < LEAST_EXPONENT, LEAST_EXPONENT, shifted)), 0.0
    ), top


@triton.jit
def _store_by_group(terms, columns, n_columns, groups, subtotals, ROWS: tl.constexpr):
    """Sum terms (columns, rows) over each of this tile's groups, into line (group + tile).

    No other tile writes that line, since the rows are sorted by group.
    """
    tile = tl.program_id(0)
    row_groups = tl.load(groups + tile * ROWS + tl.arange(0, ROWS))
    last = tl.load(groups + tile * ROWS + ROWS - 1)
    for first in range(tl.load(groups + tile * ROWS), last + 1, 16):
        present = first + tl.arange(0, 16)
        members = (present[:, None] == row_groups[None, :]).to(terms.dtype)
        stored = (present[:, None] <= last) & (columns[None, :] < n_columns)
        cells = _at(subtotals, present + tile, columns, n_columns)
        tl.store(cells, _times(members, terms.T), stored)


@triton.jit(do_not_specialize=["n_atoms", "n_groups"])
def normalise(
    logits,
    log_weights,
    groups,
    row_weights,
    log_normalisers,
    subtotals,
    stride,
    n_atoms,
    n_groups,
    ROWS: tl.constexpr,
    ATOMS: tl.constexpr,
    LEAST_EXPONENT: tl.constexpr,
):
    """ξ × the rows' weights in place of the logits, and its sums by group.

    One more column of those sums, which ATOMS has room for, is of the log-normalisers.
    `log_weights` is (L, B), so that threads divide it by row as they do the logits.
    """
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    atoms = tl.arange(0, ATOMS)
    is_atom = atoms[:, None] < n_atoms
    cells = _at(logits, atoms, rows, stride)
    priors = tl.load(_at(log_weights, atoms, tl.load(groups + rows), n_groups), is_atom, 0.0)
    powers, top = _exponentiate(tl.load(cells, is_atom, 0.0) + priors, is_atom, LEAST_EXPONENT)
    total = tl.sum(powers, 0)
    weights = tl.load(row_weights + rows)
    xi = powers * (weights / total)[None, :]
    logs = tl.log(total) + top
    tl.store(cells, xi, is_atom)
    tl.store(log_normalisers + rows, logs)
    terms = tl.where(is_atom, xi, (logs * weights)[None, :])
    _store_by_group(terms, atoms, n_atoms + 1, groups, subtotals, ROWS)


@triton.jit(do_not_specialize=["n_atoms", "n_clusters"])
def mix(
    logits,
    omega,
    groups,
    row_weights,
    subtotals,
    stride,
    n_atoms,
    n_clusters,
    ROWS: tl.constexpr,
    ATOMS: tl.constexpr,
    LEAST_EXPONENT: tl.constexpr,
):
    """Each row's log-likelihood under each line of `omega` (K, L), summed by group."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    atoms = tl.arange(0, ATOMS)
    is_atom = atoms[:, None] < n_atoms
    weights = tl.load(row_weights + rows)
    densities = tl.load(_at(logits, atoms, rows, stride), is_atom, 0.0)
    powers, top = _exponentiate(densities, is_atom, LEAST_EXPONENT)
    for first in range(0, n_clusters, 16):
        clusters = first + tl.arange(0, 16)
        is_cell = (clusters[:, None] < n_clusters) & (atoms[None, :] < n_atoms)
        mixed = _times(tl.load(_at(omega, clusters, atoms, n_atoms), is_cell, 1.0), powers)
        terms = (tl.log(mixed) + top[None, :]) * weights[None, :]
        _store_by_group(terms, clusters, n_clusters, groups, subtotals, ROWS)


@triton.jit(do_not_specialize=["n_columns", "tile_rows"])
def add_subtotals(subtotals, offsets, by_group, n_columns, tile_rows, LINES: tl.constexpr):
    """Add up the lines that `_store_by_group` wrote for one group, in order and in float64."""
    group = tl.program_id(0)
    columns = tl.program_id(1) * 16 + tl.arange(0, 16)
    first = group + tl.load(offsets + group) // tile_rows
    last = group + (tl.load(offsets + group + 1) - 1) // tile_rows
    sums = tl.zeros((LINES, 16), tl.float64)
    for start in range(first, last + 1, LINES):
        lines = start + tl.arange(0, LINES)
        is_cell = (lines[:, None] <= last) & (columns[None, :] < n_columns)
        sums += tl.load(_at(subtotals, lines, columns, n_columns), is_cell, 0.0).to(tl.float64)
    tl.store(by_group + group * n_columns + columns, tl.sum(sums, 0), columns < n_columns)
