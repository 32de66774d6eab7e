"""How the protocol performs when a noise channel follows every query."""

import contextlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse.inputs._arrays import as_unitary
from jaxqse.inputs._checks import integer, is_traced, memory_limit, random_key, require_memory
from jaxqse.network import _noise_forms as routes
from jaxqse.network._basis import uncountable
from jaxqse.network._channels import as_kraus, depolarizing_strength
from jaxqse.network._noise_forms import Forms, Split
from jaxqse.network._sweep import contract
from jaxqse.probe._probe import Probe, check_probe

DEFAULT_SAMPLES = 64
MIN_SAMPLES = 16  # fewer give no trustworthy standard error
QUICK_FLOPS = 2e11  # below this an exact answer is worth any saving from sampling
MAX_FLOPS = 1e13


class NoisyPerformance(eqx.Module):
    """The probability of a conclusive run, and the mean infidelity of those runs.

    `samples` is 0 for an exact result, whose standard errors are 0.
    """

    conclusive: Float[Array, ""]
    infidelity: Float[Array, ""]
    conclusive_error: Float[Array, ""]
    infidelity_error: Float[Array, ""]
    samples: int = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.conclusive):
            return eqx.tree_pformat(self, short_arrays=False)
        shown = [
            f"{name}={getattr(self, name):.6g}"
            + (f" ± {getattr(self, name + '_error'):.2g}" if self.samples else "")
            for name in ("conclusive", "infidelity")
        ]
        how = f"samples={self.samples}" if self.samples else "exact"
        return f"NoisyPerformance({', '.join(shown)}, {how})"


class Route(NamedTuple):
    """One way to the two forms, and its price."""

    name: str
    flops: int
    peak_bytes: int


def noisy_performance(
    probe: Probe, kraus: Any, U: Any = None, key: Any = None, *, samples: int | None = None
) -> NoisyPerformance:
    """The protocol's performance when each query is ρ ↦ Σ_k K_k UρU† K_k†.

    Noise can push the state out of the measurement's support, which makes the run inconclusive.
    With P(V) = <η_V|ρ|η_V> for the noisy n-qudit state ρ, `conclusive` is ∫ P dV and `infidelity`
    is ∫ (1 − |<d|V†U|d>|²) P dV / ∫ P dV.

    `kraus` is (k, d, d), and U is (d, d), by default the identity. The result is exact where that
    is affordable, and otherwise sampled with `key`; giving `samples` forces sampling. It is
    differentiable in the coefficients, `kraus` and U. Under `jax.jit` with only the coefficients
    traced, the network is contracted once, while tracing.

    >>> qse.noisy_performance(qse.Probe.analytic(2, 4), qse.network.depolarizing(2, 0.1))
    NoisyPerformance(conclusive=0.905, infidelity=0.144896, exact)
    """
    d = check_probe(probe).d
    split = (d, probe.L, probe.N)
    if samples is not None:
        samples = integer("samples", samples, MIN_SAMPLES)
    # The forms do not depend on the coefficients, so an optimiser need not recompute them.
    with contextlib.nullcontext() if is_traced(kraus, U, key) else jax.core.eval_context():
        K = as_kraus(kraus, d)
        U = None if U is None else as_unitary("U", U, d)
        if U is not None and U.ndim != 2:
            raise ValueError(f"U must be one ({d}, {d}) matrix, got shape {U.shape}; use jax.vmap")
        key = None if key is None else random_key(key)
        dtype = working_dtype(K, U)
        p = depolarizing_strength(K)
        route = choose_route(split, len(K), p is not None, dtype, key is not None, samples)
        _require(route, probe, key is not None, forced=samples is not None)
        samples = (samples or DEFAULT_SAMPLES) if route.name == "sampled" else 0
        forms = _forms(route, split, K, U, p, dtype, key, samples)
    result, survives = _evaluate(forms, probe.coefficients, d)
    if not is_traced(survives) and not survives:
        raise ValueError("no run is conclusive under kraus, so there is no infidelity; weaken it")
    return result


def working_dtype(K: Any, U: Any) -> np.dtype:
    """The complex dtype that the channel and U call for."""
    return jax.dtypes.canonicalize_dtype(K.dtype if U is None else np.result_type(K.dtype, U.dtype))


def choose_route(
    split: Split, operators: int, covariant: bool, dtype: Any, keyed: bool, samples: int | None
) -> Route:
    """The cheapest exact route within the limits, unless sampling is asked for or much quicker.

    Where nothing is within the limits, it is the route that needs the least memory.
    """
    d, L, _ = split
    if uncountable(d, L):
        return Route("state", 10**400, 10**400)
    itemsize = np.dtype(dtype).itemsize
    setup = routes.superoperators_work(split, operators)
    if covariant:  # a closed form, and real arithmetic
        setup = setup._replace(flops=0, entries=3 * (d * (d if L else 1)) ** 2)

    def price(name: str, work: routes.Work, real: bool) -> Route:
        flops, size = setup.flops + work.flops, max(setup.entries, work.entries) * itemsize
        return Route(name, flops // 4, size // 2) if real else Route(name, flops, size)

    sampled = price("sampled", routes.ray_work(split, 2 * (samples or DEFAULT_SAMPLES)), False)
    if samples is not None:
        return sampled
    exact = [price("state", routes.state_work(split), covariant)]
    if covariant:
        exact.append(price("covariant", routes.ray_work(split, 1), True))
    fitting = [r for r in exact if r.peak_bytes <= memory_limit() and r.flops <= MAX_FLOPS]
    if not fitting:
        return exact[-1] if covariant else sampled
    best = min(fitting, key=lambda route: route.flops)
    return sampled if keyed and best.flops > max(QUICK_FLOPS, sampled.flops) else best


def _require(route: Route, probe: Probe, keyed: bool, forced: bool) -> None:
    what = f"the noisy network for d = {probe.d}, n = {probe.queries:,}"
    remedy = 'use fewer queries (without noise, engine="jacobi" takes any size)'
    require_memory(route.peak_bytes, what, remedy)
    if route.flops > MAX_FLOPS and not forced:
        raise ValueError(
            f"{what} needs about 1e{math.log10(route.flops):.0f} operations, past the limit of "
            f"{MAX_FLOPS:.0e}; {remedy}, or give `samples` to run it regardless"
        )
    if route.name == "sampled" and not keyed:
        reason = "samples is given" if forced else f"{what} is too large to integrate exactly"
        raise ValueError(f"key is needed, as {reason}; pass key=jax.random.key(0)")


def _forms(
    route: Route, split: Split, K: Any, U: Any, p: float | None, dtype: Any, key: Any, samples: int
) -> Forms:
    if p is None:
        U = np.eye(split[0]) if U is None else U
        channel = routes.superoperators(split, K.astype(dtype), U.astype(dtype))
    else:
        channel = routes.depolarizing_superoperators(
            split, p, dtype if samples else np.finfo(dtype).dtype
        )
    if samples:
        return routes.sampled_forms(split, channel, key, samples)
    return (routes.state_forms if route.name == "state" else routes.covariant_forms)(split, channel)


@jax.jit
def _evaluate(forms: Forms, f: Array, d: int) -> tuple[NoisyPerformance, Array]:
    """The result, and whether any run is conclusive; if none is, the infidelity is a guess's."""
    f = f.astype(forms.matrices.dtype)
    mass, moment = contract("i,rwij,j->wr", f, forms.matrices, f)
    survives = mass.mean() > 0
    total = jnp.where(survives, mass.mean(), 1)
    infidelity = jnp.where(survives, moment.mean() / total, 1 - 1 / d)
    scale, samples = jnp.exp(forms.log_scale), len(mass) if len(mass) > 1 else 0
    # The second residual is the delta method's, for a ratio of two correlated means.
    residuals = jnp.stack([scale * (mass - mass.mean()), (moment - infidelity * mass) / total])
    variances = jnp.square(jax.lax.stop_gradient(residuals)).mean(axis=1)
    errors = jnp.sqrt(variances / (samples - 1)) if samples else jnp.zeros_like(variances)
    conclusive = jnp.where(survives, scale * total, 0)
    # Rounding or sampling can pass 1. Cutting the value alone leaves the gradient whole.
    conclusive -= jax.lax.stop_gradient(jnp.maximum(conclusive - 1, 0))
    return NoisyPerformance(conclusive, infidelity, errors[0], errors[1], samples), survives
