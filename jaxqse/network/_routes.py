"""Which route a noisy job takes through the network, what it costs, and whether it is refused."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._errors import LimitError
from jaxqse._core._memory import memory_limit, require_memory
from jaxqse.channels._channel import Channel, operator_count
from jaxqse.channels._correlated import Crosstalk, Process
from jaxqse.channels._noise import Noise
from jaxqse.network._bond_basis import bond_size, uncountable
from jaxqse.network._contraction import Work, chunk_size
from jaxqse.network._forms import exact_work
from jaxqse.network._sampled import contraction_work
from jaxqse.probe._focus import SET
from jaxqse.probe._split import Split

MIN_SAMPLES = 16  # fewer sets give no trustworthy standard error
# By default we spend this much, within these numbers of sets. The fewest give errors under 2 %.
_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT, _DEFAULT_FLOPS = 40, 512, 2e11
QUICK_FLOPS = 2e11  # below this an exact answer is worth any saving from sampling
MAX_FLOPS = 1e13  # some minutes on a CPU

_REMEDY = 'use fewer queries, depolarizing noise, or engine="jacobi" without noise'
_DENSE_REMEDY = "use fewer queries, or a smaller bond, as with state=probe_mps(probe).truncate(16)"


class Route(NamedTuple):
    """One way to the two means, and its price."""

    flops: int
    peak_bytes: int
    samples: int  # 0 for the exact route


def working_dtype(noise: Noise, *others: Any) -> np.dtype:
    """The complex dtype that the noise, the unitaries and the state call for."""
    if isinstance(noise, Process):
        given: Any = np.zeros(())
    elif isinstance(noise, Channel):
        given = noise.strength if noise._operators is None else noise._operators
    else:
        given = noise.operators
    dtypes = [leaf.dtype for leaf in jax.tree.leaves((given, others))]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.complex64, *dtypes))


def kraus_count(noise: Any) -> int:
    """The most Kraus operators at one place."""
    return operator_count(noise) if isinstance(noise, Channel) else noise.operators.shape[-3]


def choose_route(
    split: Split,
    noise: Noise,
    state: Any,
    dtype: Any,
    keyed: bool,
    samples: int | None,
    many_U: bool = False,
) -> Route:
    """The exact route where there is one within the limits, unless sampling is much quicker."""
    if uncountable(split.d, split.L) or split.queries > 10**7:
        return Route(10**400, 10**400, 0)
    each = SET * contraction_work(split, noise, state).flops
    sets = samples or min(max(int(_DEFAULT_FLOPS) // each, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
    sampled = Route(sets * each, _peak_bytes(split, noise, state, sets * SET, dtype), sets)
    correlated = isinstance(noise, Process | Crosstalk)
    if samples or many_U or correlated or state is not None or uncountable(split.d, split.N):
        return sampled
    work = exact_work(split, kraus_count(noise), 1 if isinstance(noise, Channel) else split.queries)
    exact = Route(work.flops, work.entries * np.dtype(dtype).itemsize, 0)
    fits = exact.peak_bytes <= memory_limit() and exact.flops <= MAX_FLOPS
    slow = keyed and exact.flops > max(QUICK_FLOPS, sampled.flops)
    return exact if fits and not slow else sampled


def require_route(split: Split, route: Route, dense: bool, insisted: bool) -> None:
    """Refuse a route past the memory limit; or past the limit on work, unless the user sized it."""
    what = f"the noisy network for d = {split.d}, n = {split.queries:,}"
    remedy = _DENSE_REMEDY if dense else _REMEDY
    require_memory(route.peak_bytes, what, remedy)
    if route.flops > MAX_FLOPS and not insisted:
        raise LimitError(
            f"{what} needs about 1e{math.log10(route.flops):.0f} operations, past the limit of "
            f"{MAX_FLOPS:.0e}; {remedy}"
        )


def affordable(split: Split, noise: Noise, state: Any, count: int, dtype: Any) -> Work:
    """The work of each of `count` contractions, if they fit in memory."""
    dense = is_dense(noise, state)
    if uncountable(split.d, split.L) or split.queries > 10**7:
        require_route(split, Route(0, 10**400, 0), dense, True)
    require_route(split, Route(0, _peak_bytes(split, noise, state, count, dtype), 0), dense, True)
    return contraction_work(split, noise, state)


def is_dense(noise: Noise, state: Any) -> bool:
    """Whether the job needs the general contraction."""
    return state is not None or isinstance(noise, Crosstalk)


def _peak_bytes(split: Split, noise: Noise, state: Any, count: int, dtype: Any) -> int:
    d, L, n = split.d, split.L, split.queries
    each = contraction_work(split, noise, state).entries
    held = count * (3 * (L + 1) + 3 * d * d + 8) + (L + 1) * bond_size(d, L)
    if isinstance(noise, Process):
        held += 2 * count * n * d * d
    else:
        held += 4 * n * kraus_count(noise) * d ** (4 if isinstance(noise, Crosstalk) else 2)
    if is_dense(noise, state):
        inside = bond_size(d, L) * math.comb(d, d // 2) if d > 2 and L else bond_size(d, L)
        held += (
            2 * n * d * (inside if state is None else max(state.bond_dimensions, default=1)) ** 2
        )
    return (chunk_size(count, each) * each + held) * np.dtype(dtype).itemsize
