"""What a contraction will take, told before it runs."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError
from jaxqse._core._tracing import known
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.channels._noise import as_noise
from jaxqse.network._bond_basis import bond_size, uncountable
from jaxqse.network._depolarized_mean import depolarized_cost
from jaxqse.network._overlap import overlap_cost
from jaxqse.network._routes import MIN_SAMPLES, choose_route, working_dtype
from jaxqse.probe._probe import Probe, check_probe


@dataclass(frozen=True)
class ContractionCost:
    """Real floating-point operations, and an upper estimate of the arrays' peak size in bytes.

    `bond_dimension` is that between blocks, and `exact` is False for a result that is sampled.
    """

    flops: int
    peak_bytes: int
    bond_dimension: int
    exact: bool


def contraction_cost(
    probe: Probe, samples: int | None = None, *, kraus: Any = None, per_query: bool = False
) -> ContractionCost:
    """The cost of the likelihood of `samples` outcomes (by default 1), at JAX's precision.

    With `per_query` it is that of `per_query_likelihood`. With `kraus` it is that of
    `noisy_performance(probe, kraus, U, key, samples=samples)`. Nothing is allocated or compiled, so
    a job past the memory limit gets its figures too. A gradient in U or `kraus` takes more memory.

    Args:
        probe: The probe.
        samples: The number of outcomes, or with `kraus` of samples.
        kraus: Any noise that `noisy_performance` takes.
        per_query: Whether each query has a unitary of its own.

    Returns:
        The operations, the peak memory and the bond dimension.

    >>> qse.network.contraction_cost(qse.Probe.analytic(3, 60), 256).bond_dimension
    66
    """
    d, L = check_probe(probe).d, probe.L
    if uncountable(d, L):
        raise InputError(
            f'the network at d = {d}, L = {L} has bonds past 1e59; use engine="jacobi"'
        )
    if samples is not None:
        samples = integer("samples", samples, 0 if kraus is None else MIN_SAMPLES)
    if kraus is None:
        itemsize = np.dtype(jax.dtypes.canonicalize_dtype(complex)).itemsize
        gates = probe.queries if per_query else 1
        cost = overlap_cost(probe, 1 if samples is None else samples, gates, itemsize)
        return ContractionCost(*cost, bond_size(d, L), exact=True)
    if per_query:
        raise InputError("kraus and per_query ask about different contractions; give only one")
    noise = as_noise("kraus", kraus, d, probe.queries)
    if samples is None and isinstance(noise, Channel) and is_depolarizing(noise):
        p = float(known(noise.strength, 1.0))  # a traced strength may be the one that costs most
        return ContractionCost(*depolarized_cost(probe.split, p), bond_size(d, L), exact=True)
    route = choose_route(probe.split, noise, None, working_dtype(noise), True, samples)
    return ContractionCost(route.flops, route.peak_bytes, bond_size(d, L), not route.samples)
