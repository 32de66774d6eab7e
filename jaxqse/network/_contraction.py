"""Contraction along a chain, one site at a time, of a gate between two sparse tensors.

The environment E[row bond, column bond, sample] keeps samples last, so that every shift of a bond
moves contiguous runs. With `layers=2` each bond and level is a (ket, bra) pair and the gate is a
superoperator.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum
from jaxtyping import Array

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import power_of_two
from jaxqse._core._devices import block_size, on_cpu
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._links import Link, block_link, dicke_link, doubled, levels

FUSED_LEVELS = 4  # up to here a site is elementwise work; beyond, a matrix product is faster
_CPU_BLOCK_BYTES = 2**25


class Work(NamedTuple):
    """Per sample: real operations, and the most entries alive at once."""

    flops: int
    entries: int


def contract(subscripts: str, *operands: Any) -> Array:
    """An einsum in the order that opt_einsum finds, at full precision. NumPy's stays in NumPy."""
    if not anp.is_jax(operands):
        return opt_einsum.contract(subscripts, *operands)
    shapes = [operand.shape for operand in operands]
    order = opt_einsum.contract_path(subscripts, *shapes, shapes=True, optimize="optimal")[1]
    left = list(operands)
    # A pair at a time, so that a product of two real operands stays real.
    for places, _, step, *_ in order.contraction_list:
        left.append(jnp.einsum(step, *map(left.pop, places), precision="highest"))
    return left[0]


def transfer(E: Array, gate: Array, rows: Link, columns: Link) -> Array:
    """Absorb one site: E'[i, j] = Σ_ab gate[a, b] w[a, i] w'[b, j] E[source[a, i], source'[b, j]].

    That is O(d²χ²) work, where dense tensors take O(dχ³).
    """
    real = jnp.finfo(E.dtype).dtype
    left, right = rows.weight.astype(real), columns.weight.astype(real)
    height, width = len(left), len(right)
    if max(height, width) <= FUSED_LEVELS:
        parts = [_weigh(right[b, :, None], _shift(E, columns.source[b], 1)) for b in range(width)]
        total: Any = 0
        for a in range(height):
            mixed: Any = sum(gate[a, b] * parts[b] for b in range(width))
            total += _weigh(left[a, :, None, None], _shift(mixed, rows.source[a], 0))
        return total
    shifted = right[None, :, :, None] * anp.take(E, columns.source, 1)
    mixed = contract("abz,ibjz->aijz", gate, shifted).reshape(-1, *shifted.shape[2:])
    source = rows.source + len(E) * np.arange(height, dtype=np.int32)[:, None]
    return contract("ai,aijz->ijz", left, anp.take(mixed, source, 0))


def _weigh(weight: Any, array: Array) -> Array:
    """A real times a complex array, which XLA would otherwise multiply as two complex ones."""
    if not jnp.iscomplexobj(array):
        return weight * array
    return jax.lax.complex(weight * array.real, weight * array.imag)


def _shift(array: Array, source: np.ndarray, axis: int) -> Array:
    unmoved = np.array_equal(source, np.arange(array.shape[axis]))
    return array if unmoved else anp.take(array, source, axis)


def carry_across(
    gates: Array, d: int, sites: int, caps: tuple[int, int], layers: int = 1
) -> tuple[Array, Array]:
    """<o| gate_1 ⊗ … ⊗ gate_sites |o'> between Dicke states with Σo and Σo' up to `caps`.

    `gates` is (sites or 1, levels, levels, samples). The result is E and, for each sample, the
    logarithm of a factor taken out of it so that long chains cannot underflow.
    """
    samples = gates.shape[-1]
    real = jnp.finfo(gates.dtype).dtype
    E, exponent = jnp.ones((1, 1, samples), gates.dtype), jnp.zeros(samples, jnp.int32)
    sizes, start = [1] * (2 * layers), 0
    for stop in stages(d, sites, caps, layers):
        reach = [min(cap, stop) for cap in caps]
        grown = [bond_size(d, cap) for cap in reach for _ in range(layers)]
        padding = [(0, new - old) for new, old in zip(grown, sizes, strict=True)]
        E = jnp.pad(E.reshape(*sizes, samples), [*padding, (0, 0)])
        E = E.reshape(grown[0] ** layers, -1, samples)
        step = partial(_site, gates, d, reach, layers, stop > _rescale_period(real))
        # Two sites a turn let two buffers alternate, where one would be copied back each time.
        (E, exponent), _ = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False),
            (E, exponent),
            jnp.arange(start, stop),
            unroll=2 if layers == 1 and E.size * (stop - start) > 2**19 else 1,
        )
        sizes, start = grown, stop
    E, power = rescaled(E)
    return E, (exponent + power).astype(real) * math.log(2)


def _rescale_period(dtype: Any) -> int:
    """Finding the largest entry costs as much as a site, and a few sites cannot underflow."""
    return jnp.finfo(dtype).bits // 8 if on_cpu() else 4


def _site(
    gates: Array,
    d: int,
    caps: list[int],
    layers: int,
    rescale: bool,
    carry: tuple[Array, Array],
    site: Array,
) -> tuple[tuple[Array, Array], None]:
    E, exponent = carry
    m = (site + 1).astype(jnp.finfo(E.dtype).dtype)
    links = [dicke_link(d, cap, m) for cap in caps]
    if layers == 2:
        links = [doubled(link, link.source.shape[1]) for link in links]
    gate = gates[site if len(gates) > 1 else 0]
    if rescale:
        power = due_magnitude(site, E, _rescale_period(E.dtype))
        gate, exponent = halved(gate, power), exponent + power
    return (transfer(E, gate, *links), exponent), None


def _magnitude(E: Array) -> Array:
    """The binary exponent of each sample's largest entry."""
    E = jax.lax.stop_gradient(E)
    return jnp.frexp(jnp.maximum(abs(E.real), abs(E.imag)).reshape(-1, E.shape[-1]).max(0))[1]


def due_magnitude(site: Array, E: Array, period: int) -> Array:
    """The power of two to take out of each sample at this site, which at most sites is 0."""
    if not on_cpu():  # a branch would make the host wait
        return _magnitude(E)
    due = site % period == 0
    return jax.lax.cond(due, _magnitude, lambda E: jnp.zeros(E.shape[-1], jnp.int32), E)


def halved(array: Array, times: Array) -> Array:
    """The array over 2^times, exactly."""
    return array * power_of_two(-times, jnp.finfo(array.dtype).dtype)


def rescaled(E: Array) -> tuple[Array, Array]:
    """E with each sample's largest entry near 1, and the power of two that was taken out."""
    power = _magnitude(E)
    return halved(E, power), power


def _entries(d: int, caps: tuple[int, int], layers: int, site: int) -> int:
    return math.prod(bond_size(d, min(cap, site)) for cap in caps) ** layers


def stages(d: int, sites: int, caps: tuple[int, int], layers: int) -> list[int]:
    """Where each loop over sites ends. Bonds are small near the chain's end, so early sites get up
    to two loops of their own, on smaller arrays; more would cost more to compile than they save.
    """
    stops = [sites] if sites else []
    while 0 < len(stops) < 3 and (size := _entries(d, caps, layers, stops[0])) * stops[0] > 2000:
        smaller = range(min(stops[0], max(caps)), 0, -1)
        stop = next((m for m in smaller if 2 * _entries(d, caps, layers, m) <= size), 0)
        if 6 * stop < stops[0]:
            break
        stops.insert(0, stop)
    return stops


def carrying_work(
    d: int, sites: int, caps: tuple[int, int], layers: int = 1, real: bool = False
) -> Work:
    """What `carry_across` will take, with complex gates unless they are `real`."""
    height, width = (levels(d, cap) ** layers for cap in caps)
    flops, start = 0, 0
    for stop in stages(d, sites, caps, layers):
        size = _entries(d, caps, layers, stop)
        flops += (stop - start) * _site_work(size, height, width, real).flops
        start = stop
    return Work(flops, _site_work(_entries(d, caps, layers, sites), height, width).entries)


def _site_work(size: int, height: int, width: int, real: bool = False) -> Work:
    copies = 4 + height + width if max(height, width) <= FUSED_LEVELS else 4 + 2 * (height + width)
    parts = 1 if real else 2
    flops = 2 * parts**2 * height * width + parts * (height + width)
    return Work(size * flops, size * copies + height * width)


def block_gate(gates: Array, d: int, layers: int = 1) -> Array:
    """What d − 1 gates (d−1 or 1, levels, levels, samples) do to a block's d states."""
    E = jnp.ones((1, 1, gates.shape[-1]), gates.dtype)
    for m in range(1, d):
        link = block_link(d, m)
        if layers == 2:
            link = doubled(link, math.comb(d, m - 1))
        E = transfer(E, gates[(m - 1) % len(gates)], link, link)
    return E


def block_work(d: int, layers: int = 1) -> Work:
    """What `block_gate` will take."""
    sites = [_site_work(math.comb(d, m) ** (2 * layers), d**layers, d**layers) for m in range(1, d)]
    return Work(sum(site.flops for site in sites), max(site.entries for site in sites))


def chunk_size(samples: int, entries: int) -> int:
    """How many samples to contract at once, if each has this many complex entries alive."""
    return block_size(samples, 16 * entries, _CPU_BLOCK_BYTES)
