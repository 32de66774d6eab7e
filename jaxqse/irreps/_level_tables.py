"""The constant tables of the recursion over U(1) ⊂ … ⊂ U(d), built once for each shape.

`_matrix.py` builds an irrep's matrix level by level, with a few large array operations for each.
The tables here tell those operations where every number lies. The terms are these.

- Level k holds every irrep of U(k) that occurs in Q_λ. λ, μ and ν are shapes at three successive
  levels, from the top down, and λ ≻ μ means that μ interlaces λ.
- A level's matrices are put one above another in a tall array, its **stack**, and padded with
  zeros to the widest. A row of the stack is a **line**. It stands for one Gelfand–Tsetlin pattern.
- A **pair** is a λ ≻ μ. Its lines are the patterns that begin with those two rows. They are
  consecutive, and in the same order as μ's lines in the stack below.
- The pairs are packed into **bins** of equally many lines, so that one batched product serves a
  whole level. A line's **seat** is its place once the bins are put end to end.
- The rotation R of the last two axes changes a pattern's second row only. So its matrix falls into
  **blocks**, one for each λ and ν, whose entries are numbered by the μ with λ ≻ μ ≻ ν.
- A **chain** O is a product of rotations of neighbouring axes, one more at each level.

For λ = (1, 0, 0), level 2 holds μ = (1, 0) and (0, 0). Its stack has three lines and width two.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._patterns import ranges, rows_below
from jaxqse.irreps._rotations import fourier_table


class Level(NamedTuple):
    """How the stack of one level is made from that of the level below."""

    fourier: np.ndarray  # R's blocks, as `fourier_table` gives them
    # An entry of q(R O) is one entry of R's blocks times one of q(O) below.
    rotation: np.ndarray  # (bins, size, width)
    lower: np.ndarray  # (bins, size, width)
    # The q_μ of a bin's pairs lie along the diagonal of one matrix.
    source: np.ndarray  # (bins, real or imaginary, size, size): where each entry is found below
    diagonal: np.ndarray  # (bins, 1, size, size): 1 inside a q_μ, and 0 outside
    weights: np.ndarray  # (k − 1, bins, size): the weight of each column


class Tables(NamedTuple):
    """The levels k = 2…d, and how to read q_λ from the last."""

    levels: tuple[Level, ...]
    rows: np.ndarray  # (real or imaginary, dim): where each row lies
    weights: np.ndarray  # (d, dim)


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
def level_tables(shape: Shape) -> Tables:
    """The tables of a shape whose last row is 0. Level 1 holds the shapes λ_1, …, 0."""
    stacks = _stacks(shape)
    levels, seats = [], np.zeros((3, len(stacks[1].pair)), int)  # level 2 reads nothing from below
    for low, middle, top in zip(stacks, stacks[1:], stacks[2:], strict=False):
        level, seats = _level(low, middle, top, seats, shape[0])
        levels.append(level)
    return Tables(tuple(levels), seats[1:], stacks[-1].weights.T)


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


def _level(
    low: _Stack, middle: _Stack, top: _Stack, seats: np.ndarray, spread: int
) -> tuple[Level, np.ndarray]:
    """The tables that make the `top` stack. Most of the work is to index the chain's entries.

    Take the line (λ, μ, ν, a) and the column (μ', b), where a and b are the rest of each pattern.
    Their entry of q_λ(R O) is entry [μ, μ'] of R's block (λ, ν), times entry [(ν, a), b] of
    q_μ'(O). It is 0 unless μ' ≻ ν.

    `seats` says where the middle stack's lines lie, as `_pack` does. The top's are returned.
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
    fourier, position, base, stride = fourier_table(
        top.shapes[blocks[:, 0]], low.shapes[blocks[:, 1]], spread
    )
    block = block.ravel()
    row = base[block] + stride[block] * place[lines, slot_of_pair[top.pair]]
    entry = position[np.where(inside, row[:, None] + place, -1)]
    source = (seats[0] * middle.dims.max()).astype(np.int32)[source * inside]

    # Split each column into its slot μ' and its b. A spare column repeats the first.
    used = np.arange(top.dims.max()) < top.dims[:, None]
    column = top.first[:, None] + np.arange(top.dims.max()) * used
    slot, inner = slot_of_pair[top.pair[column]], column - top.start[top.pair[column]]
    seated, taken, new_seats = _pack(middle.dims[top.lower])
    shapes = owner[seated] if len(top.shapes) > 1 else 0
    where = seated[..., None], slot[shapes]

    pair, below = top.pair[seated], top.below[seated]
    diagonal = (pair[:, :, None] == pair[:, None, :]) & taken[:, None, :]
    starts = seats[1:, below].swapaxes(0, 1)[..., None] * middle.dims.max()
    level = Level(
        fourier,
        entry[where],
        source[where] + inner[shapes].astype(np.int32),
        (starts + (seated - top.start[pair])[:, None, None, :]).astype(np.int32),
        diagonal[:, None].astype(np.float32),
        np.moveaxis(middle.weights[below], -1, 0),
    )
    return level, new_seats


def _pack(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pack runs of lines, of the given sizes, into bins about as long as the longest run.

    Returns the line in each seat and whether the seat is taken, both (bins, size). The third array,
    (3, lines), has each line's seat, and then the rows of its real and imaginary parts in an array
    of shape (bins, 2, size).
    """

    def fill(count: int) -> tuple[int, int, np.ndarray]:
        # The longest run left goes to the emptiest bin.
        bins, places = [(0, j) for j in range(count)], np.empty((len(sizes), 2), int)
        for run in np.argsort(-sizes, kind="stable"):
            places[run] = load, j = bins[0]
            heapq.heapreplace(bins, (load + int(sizes[run]), j))
        return count, max(bins)[0], places

    total, longest = int(sizes.sum()), int(sizes.max())
    options = map(fill, sorted({total // longest, -(-total // longest)}))
    count, size, places = min(options, key=lambda option: option[0] * option[1] ** 2)
    run, inner = ranges(sizes)
    start = size * places[run, 1]
    seat = start + places[run, 0] + inner
    seated = np.full((count, size), -1)
    seated.flat[seat] = np.arange(total)
    return seated.clip(0), seated >= 0, np.stack([seat, seat + start, seat + start + size])
