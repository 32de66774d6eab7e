"""How the protocol performs when a noise channel follows every query."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._checks import integer, random_key
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import memory_limit, require_memory
from jaxqse._core._placement import beside, together
from jaxqse._core._tracing import concretely, is_traced, known, repr_of_values, working
from jaxqse.channels._channel import (
    Channel,
    as_channel,
    depolarizing_strength,
    is_depolarizing,
    operator_count,
)
from jaxqse.channels._kraus import weighted_operators
from jaxqse.inputs._arrays import as_unitary
from jaxqse.inputs.frameworks._objects import unwrap_labelled
from jaxqse.network import _forms as routes
from jaxqse.network._bond_basis import uncountable
from jaxqse.network._contraction import Work, contract
from jaxqse.network._depolarized_mean import depolarized, depolarized_cost, depolarized_slope
from jaxqse.network._exchanges import NEGLIGIBLE, of_traced_strength
from jaxqse.network._forms import Forms
from jaxqse.probe._probe import Probe, check_probe, unit_coefficients
from jaxqse.probe._split import Split

DEFAULT_SAMPLES = 64
MIN_SAMPLES = 16  # fewer give no trustworthy standard error
QUICK_FLOPS = 2e11  # below this an exact answer is worth any saving from sampling
MAX_FLOPS = 1e13
MAX_DEPOLARIZED_L = 5000  # rounding grows like L⁴ relative to the infidelity

_REMEDY = 'use fewer queries (without noise, engine="jacobi" takes any size)'
_NETWORK_REMEDY = 'use fewer queries, depolarizing noise, or engine="jacobi" without noise'


class NoisyPerformance(eqx.Module):
    """The probability of a conclusive run, and the mean infidelity of those runs.

    `samples` is 0 for an exact result, whose standard errors are 0.
    """

    conclusive: Float[Array, ""]
    infidelity: Float[Array, ""]
    conclusive_error: Float[Array, ""]
    infidelity_error: Float[Array, ""]
    samples: int = eqx.field(static=True)

    @repr_of_values
    def __repr__(self) -> str:
        if np.ndim(self.conclusive):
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

    flops: int
    peak_bytes: int
    samples: int  # 0 for the exact route


def noisy_performance(
    probe: Probe, kraus: Any, U: Any = None, key: Any = None, *, samples: int | None = None
) -> NoisyPerformance:
    """The protocol's performance when each query is ρ ↦ Σ_k K_k UρU† K_k†.

    Noise can push the state out of the measurement's support, which makes the run inconclusive.
    With P(V) = <η_V|ρ|η_V> for the noisy n-qudit state ρ, `conclusive` is ∫ P dV and `infidelity`
    is ∫ (1 − |<d|V†U|d>|²) P dV / ∫ P dV.

    Depolarizing noise has a closed form, unless it is given as traced Kraus operators. Any other
    channel is exact where that is affordable, and otherwise sampled. The result is differentiable
    in the coefficients, the channel and U. Under `jax.jit` with only the coefficients traced, the
    network is contracted once, while tracing.

    Args:
        probe: The probe.
        kraus: A `Channel`, or anything that makes one, such as (k, d, d) Kraus operators. A
            framework's channel acts on the qubits of U that have its labels.
        U: A (d, d) unitary, whose last column is estimated, or a circuit, whose first is. By
            default the identity.
        key: A JAX random key, needed only where the result is sampled.
        samples: The number of samples. Giving it forces sampling.

    Returns:
        The probability of a conclusive run and the mean infidelity of those runs, with their
        standard errors.

    >>> qse.noisy_performance(qse.Probe.analytic(2, 4), qse.Channel.depolarizing(2, 0.1))
    NoisyPerformance(conclusive=0.905, infidelity=0.144896, exact)
    """
    d = check_probe(probe).d
    if samples is not None:
        samples = integer("samples", samples, MIN_SAMPLES)
    # The forms do not depend on the coefficients, so an optimiser need not recompute them.
    with concretely(kraus, U, key):
        U, register = unwrap_labelled("U", U)
        U = None if U is None else as_unitary("U", U, d)
        if U is not None and U.ndim != 2:
            raise InputError(f"U must be one ({d}, {d}) matrix, got shape {U.shape}; use jax.vmap")
        noise = as_channel("kraus", kraus, d, register)
        key = None if key is None else random_key(key)
        noise, U, key = together(noise, U, key)
        dtype = working_dtype(noise, U)
        closed_form = samples is None and is_depolarizing(noise)
        forms = None if closed_form else _forms(probe, noise, U, dtype, key, samples)
    if forms is None:
        p = depolarizing_strength(noise, "the closed form")
        return beside(depolarized_performance(probe, p, np.finfo(dtype).dtype), (U, probe))
    result, survives = _evaluate(*together(forms, probe))
    if not known(survives, True):
        raise InputError("no run is conclusive under kraus, so there is no infidelity; weaken it")
    return result


def working_dtype(noise: Channel, U: Any) -> np.dtype:
    """The complex dtype that the channel and U call for."""
    given = noise.strength if noise._operators is None else noise._operators
    dtypes = [np.complex64, given.dtype, *([] if U is None else [U.dtype])]
    return jax.dtypes.canonicalize_dtype(np.result_type(*dtypes))


def depolarized_performance(probe: Probe, p: Any, dtype: Any) -> NoisyPerformance:
    """`noisy_performance` for depolarizing noise of strength p, which may be traced."""
    split, L = probe.split, probe.L
    effect: Any
    if is_traced(p):
        _check_closed_form(split, 0.0)
        slope = partial(depolarized_slope, split)
        effect = of_traced_strength(partial(checked_effect, split), slope, (2 * L + 2,), p)
    else:
        effect = checked_effect(split, float(p))
    conclusive, added = depolarized_means(*working((effect, probe.coefficients), dtype))
    infidelity = (probe.infidelity() + added).astype(dtype)
    zero = jnp.zeros_like(infidelity)
    return NoisyPerformance(zero + conclusive.astype(dtype), infidelity, zero, zero, 0)


def depolarized_means(effect: Any, f: Any) -> tuple[Any, Any]:
    """The chance of a conclusive run, and what the noise adds to the mean infidelity of f."""
    on_squares, on_steps = effect[1 : len(f) + 1], effect[len(f) + 1 :]
    added = (on_squares * f**2).sum() - (on_steps * (f[1:] - f[:-1]) ** 2).sum()
    return effect[0], added / (f**2).sum()


def checked_effect(split: Split, p: float, negligible: float = NEGLIGIBLE) -> np.ndarray:
    """`depolarized`, if it is within the limits."""
    _check_closed_form(split, p)
    return depolarized(split, p, negligible)


def _check_closed_form(split: Split, p: float) -> None:
    flops, peak_bytes = depolarized_cost(split, p)
    what = f"depolarizing noise at d = {split.d}, n = {split.queries:,}"
    if split.L > MAX_DEPOLARIZED_L or flops > QUICK_FLOPS:
        raise LimitError(
            f"{what} (L = {split.L:,}, {flops:.0e} operations) is past the limit of "
            f"L = {MAX_DEPOLARIZED_L:,} or {QUICK_FLOPS:.0e} operations; {_REMEDY}"
        )
    require_memory(peak_bytes, what, _REMEDY)


def choose_route(
    split: Split, operators: int, dtype: Any, keyed: bool, samples: int | None
) -> Route:
    """The exact route if it is within the limits, unless sampling is asked for or much quicker."""
    if uncountable(*split[:2]):
        return Route(10**400, 10**400, 0)
    setup = routes.superoperators_work(split, operators)

    def price(work: Work, samples: int) -> Route:
        size = max(setup.entries, work.entries) * np.dtype(dtype).itemsize
        return Route(setup.flops + work.flops, size, samples)

    count = samples or DEFAULT_SAMPLES
    sampled = price(routes.sampled_work(split, count), count)
    if samples is not None or uncountable(split[0], split[2]):
        return sampled
    exact = price(routes.state_work(split), 0)
    if exact.flops <= sampled.flops and sampled.flops > MAX_FLOPS:
        return exact
    fits = exact.peak_bytes <= memory_limit() and exact.flops <= MAX_FLOPS
    slow = keyed and exact.flops > max(QUICK_FLOPS, sampled.flops)
    return exact if fits and not slow else sampled


def _forms(
    probe: Probe, noise: Channel, U: Any, dtype: Any, key: Any, samples: int | None
) -> Forms:
    split = probe.split
    route = choose_route(split, operator_count(noise), dtype, key is not None, samples)
    what = f"the noisy network for d = {probe.d}, n = {probe.queries:,}"
    require_memory(route.peak_bytes, what, _NETWORK_REMEDY)
    if route.flops > MAX_FLOPS and samples is None:
        raise LimitError(
            f"{what} needs about 1e{math.log10(route.flops):.0f} operations, past the limit of "
            f"{MAX_FLOPS:.0e}; {_NETWORK_REMEDY}"
        )
    if route.samples and key is None:
        reason = "samples is given" if samples else f"{what} is too large to integrate exactly"
        raise InputError(f"key is needed, as {reason}; pass key=jax.random.key(0)")
    U = np.eye(probe.d) if U is None else U
    channel = superoperators_of(split, noise, U.astype(dtype))
    if route.samples:
        return routes.sampled_forms(split, channel, key, route.samples)
    return routes.state_forms(split, channel)


def superoperators_of(split: Split, noise: Channel, U: Any) -> routes.Superoperators:
    """The channel in U's frame. A traced strength must stay out of square roots, as it may be 0."""
    if noise.name is None or not is_traced(noise.strength):
        return routes.superoperators(split, noise.kraus().astype(U.dtype), U)
    K, weights = weighted_operators(noise.name, noise.d, noise.strength)
    return routes.superoperators(split, K.astype(U.dtype), U, weights.astype(U.real.dtype))


@jax.jit
def _evaluate(forms: Forms, probe: Probe) -> tuple[NoisyPerformance, Array]:
    """The result, and whether any run is conclusive; if none is, the infidelity is a guess's."""
    f, d = unit_coefficients(probe, forms.matrices.dtype), probe.d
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
