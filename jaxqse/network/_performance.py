"""How the protocol performs under noise: by the closed form, the exact network, or sampling."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._checks import integer, random_key
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import beside, together
from jaxqse._core._tracing import concretely, is_traced, known, repr_of_values, working
from jaxqse.channels._channel import Channel, depolarizing_strength, is_depolarizing
from jaxqse.channels._noise import Noise, as_noise
from jaxqse.inputs._arrays import as_unitary
from jaxqse.inputs.frameworks._objects import unwrap_labelled
from jaxqse.network._contraction import contract
from jaxqse.network._depolarized_mean import depolarized, depolarized_cost, depolarized_slope
from jaxqse.network._exchanges import NEGLIGIBLE, of_traced_strength
from jaxqse.network._forms import Forms, exact_forms, superoperators
from jaxqse.network._mps import check_state
from jaxqse.network._routes import (
    MIN_SAMPLES,
    QUICK_FLOPS,
    choose_route,
    is_dense,
    require_route,
    working_dtype,
)
from jaxqse.network._sampled import (
    Samples,
    draw_samples,
    jackknife_error,
    leave_one_out,
    rests_on_few,
    weights_of,
)
from jaxqse.network._unravelling import kraus_of
from jaxqse.probe._probe import Probe, check_probe, unit_coefficients
from jaxqse.probe._split import Split

HAAR = "haar"
MAX_DEPOLARIZED_L = 5000  # rounding grows like L⁴ relative to the infidelity

_REMEDY = 'use fewer queries (without noise, engine="jacobi" takes any size)'


class NoisyPerformance(eqx.Module):
    """The probability of a conclusive run, and the mean infidelity of those runs.

    `samples` is 0 for an exact result, whose standard errors are 0. `discarded` is the weight that
    the state had lost to truncation. The contraction itself truncates nothing.
    """

    conclusive: Float[Array, ""]
    infidelity: Float[Array, ""]
    conclusive_error: Float[Array, ""]
    infidelity_error: Float[Array, ""]
    samples: int = eqx.field(static=True)
    discarded: Float[Array, ""]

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
        how += f", discarded={self.discarded:.2g}" if self.discarded else ""
        return f"NoisyPerformance({', '.join(shown)}, {how})"


def noisy_performance(
    probe: Probe,
    kraus: Any = None,
    U: Any = None,
    key: Any = None,
    state: Any = None,
    *,
    samples: int | None = None,
    noise: Any = None,
) -> NoisyPerformance:
    """The protocol's performance under noise, or with another state than the probe's own.

    Noise can push the state out of the measurement's support, which makes the run inconclusive.
    With P(V) = <η_V|ρ|η_V> for the noisy n-qudit state ρ, `conclusive` is ∫ P dV and `infidelity`
    is ∫ (1 − |<d|V†U|d>|²) P dV / ∫ P dV.

    Depolarizing noise has a closed form, unless it is given as traced Kraus operators. Other
    channels are exact where that is affordable. All else is sampled. The result is differentiable
    in the coefficients, the noise, U and the state. Under `jax.jit` with only the coefficients
    traced, the network is contracted once, while tracing.

    Args:
        probe: The probe.
        kraus: The noise. It is a `Channel` after every query, or anything that makes one; a list
            with one for each query; `Channel.drift`, `one_over_f` or `crosstalk`; a function from
            a key to the (n, d, d) unitaries that follow the queries in one run; or None. A
            framework's channel acts on the qubits of U that have its labels.
        U: A (d, d) unitary, whose last column is estimated, or a circuit, whose first is. By
            default the identity. With "haar", each run has a Haar-random U.
        key: A JAX random key, needed only where the result is sampled.
        state: A `MatrixProductState` in place of the probe's own, under the same measurement.
        samples: The number of independent samples, each of 34 contractions. Giving it forces
            sampling.
        noise: Another name for `kraus`, as in the other functions.

    Returns:
        The probability of a conclusive run and the mean infidelity of those runs, with their
        standard errors. A result that rests on a few samples is refused; if it is traced, its
        errors are infinite.

    >>> qse.noisy_performance(qse.Probe.analytic(2, 4), qse.Channel.depolarizing(2, 0.1))
    NoisyPerformance(conclusive=0.905, infidelity=0.144896, exact)
    """
    if kraus is not None and noise is not None:
        raise InputError("kraus and noise are two names for one argument; give only one")
    name, noise = ("noise", noise) if kraus is None else ("kraus", kraus)
    split = check_probe(probe).split
    if noise is None and state is None:
        noise = Channel.depolarizing(split.d, 0.0)
    noise, U = checked_noise(split, name, noise, U)
    if U is not None and U.ndim != 2:
        raise InputError(f"U must be one {U.shape[-2:]} matrix, got shape {U.shape}; use jax.vmap")
    found = contracted(split, noise, U, key, state, samples)
    if found is None:
        p, real = depolarizing_strength(noise, "the closed form"), np.finfo(working_dtype(noise, U))
        return beside(depolarized_performance(probe, p, real.dtype), (U, probe))
    result, survives = performance_of(*together(found, probe))
    if not known(survives, True):
        cause = f"under {name}" if state is None else "with this state"
        raise InputError(f"no run is conclusive {cause}, to rounding, so there is no infidelity")
    if known(jnp.isinf(result.conclusive_error), False):
        raise LimitError(
            f"conclusive runs are too rare to sample: a few of {result.samples:,} samples carry "
            "the result, which could be far off; use fewer queries, weaker noise or more samples"
        )
    if state is None:
        return result
    return eqx.tree_at(lambda result: result.discarded, result, state.discarded)


def checked_noise(split: Split, name: str, noise: Any, U: Any) -> tuple[Any, Array | None]:
    """A user's noise, and unitaries: the identity by default, and None for Haar-random ones."""
    if isinstance(U, str) and U == HAAR:
        U, register = None, None
    else:
        with concretely(U):
            U, register = unwrap_labelled(
                "U", np.eye(split.d, dtype=np.float32) if U is None else U
            )
            U = as_unitary("U", U, split.d)
    return as_noise(name, noise, split.d, split.queries, register), U


def contracted(
    split: Split, noise: Noise, U: Array | None, key: Any, state: Any, samples: int | None
) -> Forms | Samples | None:
    """All that does not depend on the probe's coefficients; or None, if there is a closed form."""
    samples = None if samples is None else integer("samples", samples, MIN_SAMPLES)
    state = None if state is None else check_state(state, split.d, split.queries)
    key = None if key is None else random_key(key)
    if samples is None and state is None and is_depolarizing(noise):
        return None
    dtype = working_dtype(noise, U, state)
    route = choose_route(
        split, noise, state, dtype, key is not None, samples, U is None or U.ndim > 2
    )
    require_route(split, route, is_dense(noise, state), insisted=samples is not None)
    if route.samples and key is None:
        raise InputError("key is needed, as this result is sampled; pass key=jax.random.key(0)")
    with concretely(noise, U, key, state):
        noise, U, key, state = together(noise, U, key, state)
        if route.samples:
            stack = None if U is None else U.reshape(-1, *U.shape[-2:])
            return draw_samples(key, split, noise, stack, state, route.samples, dtype)
        K, weights = kraus_of(noise, dtype)
        return exact_forms(split, superoperators(split, K, jnp.asarray(U, dtype), weights))


@jax.jit
def performance_of(found: Forms | Samples, probe: Probe) -> tuple[NoisyPerformance, Array]:
    """The result, and whether any run is conclusive; if none is, the infidelity is a guess's."""
    if isinstance(found, Samples):
        both = jnp.stack(leave_one_out(found, probe), axis=1)
        means, errors, count = both[0], jackknife_error(jax.lax.stop_gradient(both)), len(both) - 1
        errors = jnp.where(rests_on_few(weights_of(found, probe).ravel()), jnp.inf, errors)
        survives = means[0] > jnp.finfo(means.dtype).eps ** 1.5  # rounding alone leaves a few ε²
    else:
        f = unit_coefficients(probe, found.matrices.dtype)
        mass, moment = contract("i,wij,j->w", f, found.matrices, f)
        survives, total = mass > 0, jnp.where(mass > 0, mass, 1)
        means = jnp.stack([jnp.exp(found.log_scale) * total, moment / total])
        means = jnp.where(survives, means, jnp.array([0, 1 - 1 / probe.d], means.dtype))
        errors, count = jnp.zeros_like(means), 0
    # Rounding or sampling can pass 0 or 1. Cutting the value alone leaves the gradient whole.
    means += jax.lax.stop_gradient(jnp.clip(means, 0, 1) - means)
    zero = jnp.zeros((), means.dtype)
    return NoisyPerformance(means[0], means[1], errors[0], errors[1], count, zero), survives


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
    return NoisyPerformance(zero + conclusive.astype(dtype), infidelity, zero, zero, 0, zero)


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
