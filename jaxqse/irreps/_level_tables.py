"""The constant tables of the recursion over U(1) ⊂ … ⊂ U(d), built once for each shape.

`_matrix.py` builds an irrep's matrix level by level, with a few large array operations for each.
The tables here tell those operations where every number lies. The terms are these.

- Level k holds every irrep of U(k) that occurs in Q_λ. λ, μ and ν are shapes at three successive
  levels, from the top down, and λ ≻ μ means that μ interlaces λ.
- A level's matrices are put one above another in a tall array, its **stack**, and padded with
  zeros to the widest. A row of the stack is a **line**. It stands for one Gelfand–Tsetlin pattern.
- A **pair** is a λ ≻ μ. Its lines are the patterns that begin with those two rows. They are
  consecutive, and in the same order as μ's lines in the stack below.
- The rotation R of the last two axes changes a pattern's second row only. So its matrix falls into
  **blocks**, one for each λ and ν, whose entries are numbered by the μ with λ ≻ μ ≻ ν.
- A **chain** O is a product of rotations of neighbouring axes, one more at each level.
- A **group** is a set of small matrices padded to one size, so that one call multiplies them all.

For λ = (1, 0, 0), level 2 holds μ = (1, 0) and (0, 0). Its stack has three lines and width two.
"""

from typing import NamedTuple

import numpy as np

from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._generators import block_spectrum
from jaxqse.irreps._patterns import ranges, rows_below

# One more group of padded blocks is worth compiling if it saves this many multiplications for
# each matrix, and this share of the level's.
GROUP_COST = 15_000
GROUP_SHARE = 0.04


class Rotations(NamedTuple):
    """Blocks of q(R(θ)) of one padded size: D_ab = Σ_j V_aj V_bj (cos w_jθ − π_a sin w_jθ)."""

    vectors: np.ndarray  # (blocks, size, size): V
    frequencies: np.ndarray  # (blocks, size): w
    parities: np.ndarray  # (blocks, size): π


class Chain(NamedTuple):
    """Entries of q(R O), each the product of one entry of R's blocks and one of q(O) below."""

    rotation: np.ndarray
    lower: np.ndarray


class Products(NamedTuple):
    """The products q_μ · q_λ(O)[μ's lines], for the pairs λ ≻ μ whose μ have one padded size."""

    lines: np.ndarray  # (pairs, size): the lines of q_μ in the stack below
    chain: Chain  # (pairs, size, width)


class Level(NamedTuple):
    """How the stack of one level is made from that of the level below."""

    rotations: tuple[Rotations, ...]
    products: tuple[Products, ...]
    order: np.ndarray  # (lines,): where each line is among the products
    weights: np.ndarray  # (k, shapes, width): the weight of each column
    owner: np.ndarray  # (lines,): the λ of each line
    chain: Chain | None  # (lines, width): the whole stack of q(O), if a level above needs it


class _Stack(NamedTuple):
    """The shapes of a level, their pairs λ ≻ μ and their lines, all in descending order."""

    shapes: np.ndarray
    dims: np.ndarray
    first: np.ndarray  # the first line of each shape
    upper: np.ndarray  # the λ of each pair
    lower: np.ndarray  # the μ of each pair
    start: np.ndarray  # the first line of each pair
    pair: np.ndarray  # the pair of each line
    below: np.ndarray  # the line below that is left when the top row is removed
    weights: np.ndarray


@cached
def levels(shape: Shape) -> tuple[Level, ...]:
    """The levels k = 2…d of a shape whose last row is 0. Level 1 holds the shapes λ_1, …, 0."""
    stacks = _stacks(shape)
    d = len(shape)
    return tuple(_level(stacks[k - 2], stacks[k - 1], stacks[k], k == d) for k in range(2, d + 1))


def size_groups(sizes: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
    """Split items into groups that are padded to their largest, at the least total cost.

    `costs` are those of one item of each size. Returns the indices of each group.
    """
    _, example, kind, counts = np.unique(
        sizes, return_index=True, return_inverse=True, return_counts=True
    )
    charge = max(GROUP_COST, GROUP_SHARE * costs.sum())
    seen = np.append(0, counts.cumsum())
    best, cuts = np.zeros(len(seen)), [[0]]
    for stop in range(1, len(seen)):
        options = best[:stop] + (seen[stop] - seen[:stop]) * costs[example[stop - 1]] + charge
        best[stop] = options.min()
        cuts.append([*cuts[options.argmin()], stop])
    group = np.searchsorted(cuts[-1], kind, side="right")
    return [np.flatnonzero(group == g) for g in range(1, len(cuts[-1]))]


def _stacks(shape: Shape) -> list[_Stack]:
    """The stacks of U(0), …, U(d)."""
    shapes, descent = np.array([shape], np.int64), []
    for _ in shape:
        upper, rows = rows_below(shapes)
        distinct, lower = np.unique(-rows, axis=0, return_inverse=True)
        descent.append((shapes, upper, lower.ravel()))
        shapes = -distinct
    zero = np.zeros(1, int)
    stacks = [_Stack(shapes, zero + 1, zero, zero, zero, zero, zero, zero, shapes)]
    for shapes, upper, lower in reversed(descent):
        last = stacks[-1]
        sizes = last.dims[lower]
        pair, inner = ranges(sizes)
        dims, below = np.bincount(upper[pair]), last.first[lower[pair]] + inner
        added = shapes.sum(axis=1)[upper] - last.shapes.sum(axis=1)[lower]
        weights = np.column_stack([last.weights[below], added[pair]])
        first, start = dims.cumsum() - dims, sizes.cumsum() - sizes
        stacks.append(_Stack(shapes, dims, first, upper, lower, start, pair, below, weights))
    return stacks


def _level(low: _Stack, middle: _Stack, top: _Stack, is_top: bool) -> Level:
    """The tables that make the `top` stack. Most of the work is to index the chain's entries.

    Take the line (λ, μ, ν, a) and the column (μ', b), where a and b are the rest of each pattern.
    Their entry of q_λ(R O) is entry [μ, μ'] of R's block (λ, ν), times entry [(ν, a), b] of
    q_μ'(O). It is 0 unless μ' ≻ ν.
    """
    owner, lines = top.upper[top.pair], np.arange(len(top.pair))
    # A pair's slot is its place among the pairs of its λ.
    slot_of_pair = ranges(np.bincount(top.upper))[1]
    nu = middle.lower[middle.pair[top.below]]

    # For each line and slot, find the line (μ', ν, a) of the middle stack, and the place of μ' in
    # the block (λ, ν). The spare slots of a λ with few pairs name a μ' that has no ν.
    mu = np.full((len(top.shapes), slot_of_pair.max() + 1), len(middle.shapes))
    mu[top.upper, slot_of_pair] = top.lower
    start = np.full((len(middle.shapes) + 1, len(low.shapes)), -1, np.int32)
    start[middle.upper, middle.lower] = middle.start
    source = start[mu[owner], nu[:, None]]
    inside = source >= 0
    source += (middle.below[top.below] - low.first[nu])[:, None]
    place = inside.cumsum(axis=1, dtype=np.int32) - 1

    # Find where each line's row of its block starts, once all blocks are flattened end to end.
    blocks, block = np.unique(np.column_stack([owner, nu]), axis=0, return_inverse=True)
    rotations, base, stride = _rotations(top.shapes[blocks[:, 0]], low.shapes[blocks[:, 1]])
    block = block.ravel()
    row = base[block] + stride[block] * place[lines, slot_of_pair[top.pair]]

    # Split each column into its slot μ' and its b. Index 0 of the flattened blocks holds a zero.
    used = np.arange(top.dims.max()) < top.dims[:, None]
    column = top.first[:, None] + np.arange(top.dims.max()) * used
    slot, inner = slot_of_pair[top.pair[column]], column - top.start[top.pair[column]]
    entry = np.where(inside, row[:, None] + place, 0).astype(np.int32)
    source = np.where(inside, source * middle.dims.max(), 0).astype(np.int32)

    def chain(rows: np.ndarray) -> Chain:
        shapes = owner[rows] if len(top.shapes) > 1 else 0
        where = rows[..., None], slot[shapes]
        return Chain(entry[where] * used[shapes], source[where] + inner[shapes].astype(np.int32))

    groups, order = _product_groups(middle, top)
    return Level(
        rotations,
        tuple(Products(lower, chain(upper)) for lower, upper in groups),
        order,
        np.moveaxis(top.weights[column], -1, 0),
        owner,
        None if is_top else chain(lines),
    )


def _rotations(
    above: np.ndarray, below: np.ndarray
) -> tuple[tuple[Rotations, ...], np.ndarray, np.ndarray]:
    """The blocks between the given rows, with each one's offset and stride once all are flattened.

    Offset 0 is left for a zero.
    """
    k = above.shape[1]
    # Adding a constant to every entry leaves a block as it is.
    rows = np.column_stack([above, below]) - above[:, -1:]
    distinct, kind = np.unique(rows, axis=0, return_inverse=True)
    spectra = [block_spectrum(tuple(row[:k]), tuple(row[k:])) for row in distinct.tolist()]
    sizes = np.array([len(w) for _, w, _ in spectra])
    base, stride, offset, groups = np.zeros_like(sizes), np.zeros_like(sizes), 1, []
    for members in size_groups(sizes, sizes**3.0):
        count, size = len(members), sizes[members].max()
        group = Rotations(
            np.zeros((count, size, size)), np.zeros((count, size), int), np.ones((count, size))
        )
        for g, member in enumerate(members):
            middle, w, V = spectra[member]
            # R(θ) is exp(iθ(E + Eᵀ)) conjugated by i^n, n being the row's sum. The real part of
            # that factor goes into V, and the rest leaves a sign on the sines.
            n = middle.sum(axis=1)
            group.vectors[g, : len(w), : len(w)] = V * (-1.0) ** (n // 2)[:, None]
            group.frequencies[g, : len(w)] = w
            group.parities[g, : len(w)] = 2 * (n % 2) - 1
        base[members], stride[members] = offset + size**2 * np.arange(count), size
        offset += count * size**2
        groups.append(group)
    return tuple(groups), base[kind.ravel()], stride[kind.ravel()]


def _product_groups(
    middle: _Stack, top: _Stack
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The lines of each q_μ and of μ within λ, grouped by size; and where each line then lies."""
    sizes = middle.dims[top.lower]
    base, offset, groups = np.zeros_like(sizes), 0, []
    for pairs in size_groups(sizes, 2.0 * sizes * (sizes + 4) * top.dims.max()):
        size = sizes[pairs].max()
        # The padding repeats a block's last line, which meets only zero columns of q_μ.
        inner = np.minimum(np.arange(size), sizes[pairs, None] - 1)
        lower, upper = middle.first[top.lower[pairs], None], top.start[pairs, None]
        groups.append((lower + inner, upper + inner))
        base[pairs] = offset + size * np.arange(len(pairs))
        offset += size * len(pairs)
    return groups, (base - top.start)[top.pair] + np.arange(len(top.pair))
