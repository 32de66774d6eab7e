"""The series S(s) = Σ f_i π_(L−i)(s) / π_0, and its derivatives of every order.

The π_q are the orthonormal polynomials of the weight s^(d−2) (1−s)^(N−L). A sum overflows any
float, so it travels as a mantissa and a whole number of `bits`, which mean mantissa · 2^bits.

Autodiff through the recurrence would keep, or make again, every one of its steps. Two facts give
far cheaper rules. S is linear in f, and its transpose is the same recurrence run backwards. And
dS/ds is itself such a series, on the split (d + 1, L − 1, N).

A kernel takes `splits` and an `index` into them, which may be traced, so that it serves a stack of
probes too. Zeros then follow that split's own L + 1 coefficients.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import power_of_two
from jaxqse._core._devices import on_cpu
from jaxqse.probe._coefficients import infidelity_factors
from jaxqse.probe._split import Split, of_split

Splits = tuple[Split, ...]
Sums = tuple[Array, Array]  # a + ig, and their bits

BLOCK = 8  # steps of straight-line code; a longer chain leaves a CPU waiting on each result
_STEPS_IN_A_LAUNCH = 64  # on an accelerator, where XLA fuses that many blocks' steps and no more
_SHORT = 24  # a series of fewer terms is one block, which fuses with what comes before and after
# The most bits by which a sum may grow between two rescalings, for each width of float. The rest
# of the exponent's range keeps a term from underflowing while it still counts.
_GROWTH = {32: 96, 64: 960}


def series(split: Split, f: Array, s: Array) -> tuple[Array, Array]:
    """S(s) as (mantissa, bits), for a unit f. Only the mantissa has a derivative."""
    mantissa, bits = _sum((split,), 0, *lax.stop_gradient((f, s)))
    return _known_series(split, mantissa, f, s, -bits), bits


def scaled_series(splits: Splits, index: Any, f: Array, s: Array, bits: Any) -> Array:
    """S(s) · 2^bits, for whole `bits` that bring it into range."""
    bits = jnp.zeros_like(s, np.int32) + jnp.asarray(bits, np.int32)
    f = f + jnp.zeros_like(s, shape=())  # under `shard_map`, this sums f's gradient over devices
    return _scaled.bind(f, s, bits, jnp.asarray(index, np.int32), splits=splits)


def most_bits(split: Split) -> float:
    """A bound on log₂ |S(s)| for a unit f, or infinity if the series is too long to be fused."""
    return float(_growth(split)[-1]) if split.L < _SHORT else math.inf


# The recurrence


def recurrence_rows(splits: Splits, index: Any, f: Any, shape: tuple[int, ...]) -> Any:
    """The constants with which `advance_series` sums the series, in blocks of shape[-1] steps.

    Clenshaw's method sums a series of orthogonal polynomials in one pass over its coefficients.
    Its usual form subtracts s from numbers near 1, which would lose a small s altogether. Written
    with the u_i and v_i of `infidelity_factors`, it only ever multiplies by s. It carries the
    running sum a and a helper g, and step i is

        g ← (v_i g + a / v_i) / u_i,      a ← f_i + (u_i / v_i) a − s g.

    A change of units removes two of these products. Let P be the product of u/v over the block's
    steps so far. In terms of a/P and gP, the step is

        g ← g + gain · a,      a ← a + source − loss · s g,

    with gain = (P/u)², loss = 1/P² and source = f/P. These three numbers are the step's row. Each
    block ends with one more row, (P, 1/P, 0), which takes a and g back to their own units. Steps
    that add nothing come first, to fill the shape.
    """
    steps = math.prod(shape)
    f = anp.roll(anp.pad(f, (0, steps - len(f))), _padding(splits, index, steps)).reshape(shape)
    gain, loss, P = of_split(splits, index, partial(_step_constants, shape=shape), f.dtype)
    return anp.stack([gain, loss, anp.concatenate([f, anp.zeros_like(f[..., :1])], -1) / P], -1)


def advance_series(sums: Sums, s: Array, table: Array, unroll: int = 1) -> Sums:
    """Advance the recurrence over a table of shape (periods, blocks, steps + 1, 3)."""

    def period(sums: Sums, blocks: Array) -> tuple[Sums, None]:
        pair, bits = _rescaled(*sums)
        scale = power_of_two(-bits, s.dtype)
        pair = lax.scan(lambda pair, rows: (_block(pair, scale, s, rows), None), pair, blocks)[0]
        return (pair, bits), None

    return lax.scan(period, sums, table, unroll=unroll)[0]


def _block(pair: Array, scale: Any, s: Array, rows: Array) -> Array:
    # a and g travel as one complex array: XLA would compute the chain once for each of two.
    a, g = pair.real, pair.imag
    for k in range(len(rows) - 1):
        g = g + rows[k, 0] * a
        a = (a + rows[k, 2] * scale) - (rows[k, 1] * s) * g
    return lax.complex(a * rows[-1, 0], g * rows[-1, 1])


def _sum(splits: Splits, index: Any, f: Array, s: Array) -> tuple[Array, Array]:
    shape, unroll = _loop_shape(splits, s.dtype)
    table = recurrence_rows(splits, index, f, shape)
    pair, bits = lax.complex(*2 * [jnp.zeros_like(s)]), jnp.zeros_like(s, np.int32)
    if shape[:2] == (1, 1):
        return _block(pair, 1.0, s, table[0, 0]).real, bits
    pair, bits = advance_series((pair, bits), s, table, unroll)
    return pair.real, bits


def _project(c: Array, s: Array, bits: Array, index: Any, splits: Splits) -> Array:
    """The transpose of `scaled_series`: for each i, the sum of c · 2^bits · π_(L−i)(s) / π_0."""
    (shape, unroll), size = _loop_shape(splits, s.dtype), _size(splits)
    table = recurrence_rows(splits, index, jnp.ones(size, s.dtype), shape)
    # Each c brings its own bits, so that one far below the others still counts if its π is large.
    c, own = jnp.frexp(c)
    largest = jnp.where(c == 0, np.iinfo(np.int32).min // 2, own).max(initial=-(2**16))
    bits = jnp.where(c == 0, 0, bits + own - largest)

    def period(sums: Sums, blocks: Array) -> tuple[Sums, Array]:
        pair, bits = _rescaled(*sums)
        weight = power_of_two(bits, s.dtype)

        def block(pair: Array, rows: Array) -> tuple[Array, Array]:
            a, g = pair.real * rows[-1, 0], pair.imag * rows[-1, 1]
            terms: list[Array] = []
            for k in reversed(range(len(rows) - 1)):
                terms.insert(0, weight * a)
                g = g - (rows[k, 1] * s) * a
                a = a + rows[k, 0] * g
            return lax.complex(a, g), _totals(terms)

        pair, totals = lax.scan(block, pair, blocks, reverse=True)
        return (pair, bits), totals

    start = lax.complex(c, jnp.zeros_like(c)), bits
    totals = lax.scan(period, start, table, reverse=True, unroll=unroll)[1] * table[..., :-1, 2]
    totals = jnp.roll(totals.ravel(), -_padding(splits, index, totals.size))
    return jnp.ldexp(totals[:size], largest)


def _totals(terms: list[Array]) -> Array:
    """The sum of each array. As one reduction, they share the chain that makes them."""
    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    return jnp.stack(
        lax.reduce(terms, zeros, lambda x, y: list(map(lax.add, x, y)), range(terms[0].ndim))
    )


def _rescaled(pair: Array, bits: Array) -> Sums:
    """The same sums, with mantissas below 2. A power of two rounds nothing."""
    size = jnp.maximum(jnp.maximum(abs(pair.real), abs(pair.imag)), 1)
    info = np.finfo(size.dtype)
    excess = (size.view(f"int{info.bits}") >> info.nmant).astype(np.int32) - (info.maxexp - 1)
    shrink = power_of_two(-excess, size.dtype)
    return lax.complex(pair.real * shrink, pair.imag * shrink), bits + excess


def _size(splits: Splits) -> int:
    return max(split.L for split in splits) + 1


def _padding(splits: Splits, index: Any, steps: int) -> Any:
    return of_split(splits, index, lambda split: steps - split.L - 1, np.int32)


def _step_constants(split: Split, shape: tuple[int, ...]) -> np.ndarray:
    """The gain, loss and P of each row."""
    padding = (math.prod(shape) - split.L - 1, 0)
    u, v = (np.pad(x, padding, constant_values=1).reshape(shape) for x in infidelity_factors(split))
    P = np.cumprod(u / v, axis=-1)
    end = P[..., -1:]
    return np.concatenate([[(P / u) ** 2, P**-2, P], [end, 1 / end, end]], -1)


def _growth(split: Split) -> np.ndarray:
    """A bound on the bits that the sums can gain in the first 0, 1, …, L + 1 steps."""
    u, v = infidelity_factors(split)
    each = (1 + u / v + v / u + 1 / (u * v)) * np.maximum(u / v, v / u)
    return np.append(0.0, np.log2(each).cumsum())


def _loop_shape(splits: Splits, dtype: Any) -> tuple[tuple[int, int, int], int]:
    """The periods between rescalings, the blocks in each and their steps; and periods a launch."""
    # Rescaling costs an accelerator next to nothing, so there both precisions share one program.
    limit = _GROWTH[np.finfo(dtype).bits if on_cpu() else 32]
    period = length = _size(splits)
    for bits in map(_growth, splits):
        reach = np.searchsorted(bits, bits + limit, side="right") - 1
        period = max((reach - np.arange(len(bits)))[reach < len(bits) - 1].min(initial=period), 1)
    if period == length <= _SHORT:
        return (1, 1, length), 1
    steps = min(BLOCK, int(period))
    blocks = -(-length // steps)
    together = int(period) // steps if on_cpu() else _STEPS_IN_A_LAUNCH // steps
    turns = -(-blocks // together)
    together = -(-blocks // turns)
    return ((turns, together, steps), 1) if on_cpu() else ((turns * together, 1, steps), together)


# The derivative rules


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_series(split: Split, value: Array, f: Array, s: Array, bits: Array) -> Array:
    """`scaled_series`, where its value is known already."""
    return value


@_known_series.defjvp
def _known_series_jvp(split: Split, primals: Any, tangents: Any) -> tuple[Array, Array]:
    scaled = partial(scaled_series, (split,), 0, bits=primals[3])
    return _known_series(split, *primals), jax.jvp(scaled, primals[1:3], tangents[1:3])[1]


def _scale(f: Array, s: Array, bits: Array, index: Any, splits: Splits) -> Array:
    own = jnp.frexp(abs(f).max())[1]  # a tangent may have any size
    mantissa, gained = _sum(splits, index, jnp.ldexp(f, -own), s)
    bits = jnp.clip(bits + gained + own, max=2 * np.finfo(s.dtype).maxexp - 2)
    return mantissa * power_of_two(bits // 2, s.dtype) * power_of_two(bits - bits // 2, s.dtype)


def _slope(splits: Splits, index: Any, dtype: Any) -> tuple[Splits, Array]:
    """The splits of dS/ds, and the factors that take f to its coefficients.

    With a = d − 2 and b = N − L, dπ_q/ds is −√(q (q+a+b+1)) times the π_(q−1) of a + 1 and b + 1.
    """
    lower = tuple(Split(d + 1, max(L - 1, 0), N) for d, L, N in splits)

    def factors(split: Split) -> np.ndarray:
        a, b = split.d - 2, split.N - split.L
        q = np.maximum(split.L - np.arange(float(_size(lower))), 0)
        return -np.sqrt(q * (q + a + b + 1) * ((a + b + 2) * (a + b + 3) / ((a + 1) * (b + 1))))

    return lower, of_split(splits, index, factors, dtype)


def _scaled_in_s(ds: Array, f: Array, s: Array, bits: Array, index: Array, splits: Splits) -> Array:
    lower, factors = _slope(splits, index, s.dtype)
    return ds * _scaled.bind(f[..., : _size(lower)] * factors, s, bits, index, splits=lower)


def _projected_in_s(ds: Array, c: Array, s: Array, *rest: Array, splits: Splits) -> Array:
    lower, factors = _slope(splits, rest[-1], s.dtype)
    slopes = factors * _projected.bind(c * ds, s, *rest, splits=lower)
    return jnp.pad(slopes, [(0, 0)] * rest[-1].ndim + [(0, _size(splits) - _size(lower))])


def _linear(kernel: Callable[..., Array], result: Callable[..., Any]) -> Primitive:
    """A primitive of (x, s, bits, index) that is linear in x. All begin with the index's axes."""
    primitive = Primitive(f"series{kernel.__name__}")

    @partial(jax.jit, static_argnames="splits")
    def mapped(*operands: Array, splits: Splits) -> Array:
        function: Any = partial(kernel, splits=splits)
        for _ in range(operands[-1].ndim):
            function = jax.vmap(function)
        return function(*operands)

    def batch(operands: Any, axes: Any, splits: Splits) -> tuple[Array, int]:
        size = next(x.shape[k] for x, k in zip(operands, axes, strict=True) if k is not None)
        x, s, bits, index = map(partial(batching.bdim_at_front, size=size), operands, axes)
        if kernel is _scale and axes[0] is None and axes[3] is None:  # more points, of one series
            f, index = operands[0], operands[3]
            s, bits = (jnp.moveaxis(y, 0, index.ndim) for y in (s, bits))
            return primitive.bind(f, s, bits, index, splits=splits), index.ndim
        return primitive.bind(x, s, bits, index, splits=splits), 0

    primitive.def_impl(mapped)
    primitive.def_abstract_eval(result)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(mapped, multiple_results=False))
    return primitive


def _rules(primitive: Primitive, transpose: Primitive, in_s: Callable[..., Array]) -> None:
    def in_x(dx: Array, x: Array, *rest: Array, splits: Splits) -> Array:
        return primitive.bind(dx, *rest, splits=splits)

    def transposed(cotangent: Any, x: Any, *rest: Array, splits: Splits) -> tuple[Any, ...]:
        pulled = transpose.bind(ad.instantiate_zeros(cotangent), *rest, splits=splits)
        return pulled, None, None, None

    ad.defjvp(primitive, in_x, in_s, None, None)
    ad.primitive_transposes[primitive] = transposed


_scaled = _linear(_scale, lambda f, s, bits, index, splits: s.update(weak_type=False))
_projected = _linear(
    _project,
    lambda c, s, bits, index, splits: s.update(
        shape=(*index.shape, _size(splits)), sharding=s.sharding.update(spec=())
    ),
)
_rules(_scaled, _projected, _scaled_in_s)
_rules(_projected, _scaled, _projected_in_s)
