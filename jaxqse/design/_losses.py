"""Ready-made losses: each is a small module that takes a `Probe` to one real number."""

import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqse._core._checks import fraction, integer, random_key
from jaxqse._core._memory import require_memory
from jaxqse.law._chooser import (
    error_distribution,
    failure_probability,
    gains_from_concrete,
    log_success,
)
from jaxqse.probe._focus import draw_normals
from jaxqse.probe._probe import Probe, check_member, check_probe
from jaxqse.probe._split import Split
from jaxqse.protocol._haar_average import log_weights, sample_bytes
from jaxqse.protocol._likelihood import check_engine

_SAMPLES_PER_COEFFICIENT = 30
_SMALL_PROBABILITY = 1e-5  # a hundred roundings of float32
_SAMPLING_ERROR = 0.1  # relative; past this the sample no longer stands for the mean


class Loss(eqx.Module):
    """A ready-made loss."""

    _SHIFT: ClassVar[float] = 0.0  # with which the optimiser's variables start

    @abstractmethod
    def __call__(self, probe: Probe) -> Float[Array, ""]:
        """The loss of one probe, differentiable in its coefficients.

        Args:
            probe: One probe, which may be traced.

        Returns:
            A real scalar.
        """

    def _traceable(self, split: Split) -> bool:
        """Whether its fields may be traced, so that one compiled optimiser serves all values."""
        return True

    def _prepared(self, split: Split) -> tuple["Loss", ...]:
        """The loss to descend on this split; and if it is sampled, the same on fresh samples."""
        return (self,)

    def _falls_short(self, probe: Probe, value: float) -> bool:
        """Whether this value is known to lie above the least on the probe's split."""
        return False

    def _caveat(self, probe: Probe) -> str | None:
        """Why a low loss at this probe should not be trusted, if it should not."""
        return None


class MeanInfidelity(Loss):
    """E[s], the mean of s = 1 − fidelity. It is exact, and costs O(L).

    >>> print(f"{qse.design.MeanInfidelity()(qse.Probe.analytic(2, 4)):.4f}")
    0.1250
    """

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        return check_member(probe).infidelity()


class MeanTraceDistance(Loss):
    """E[√s], from the exact law of s. It costs O(L²).

    >>> print(f"{qse.design.MeanTraceDistance()(qse.Probe.analytic(2, 4)):.4f}")
    0.3117
    """

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        return error_distribution(probe).expectation(jnp.sqrt)


class FailureProbability(Loss):
    """Pr[trace distance > ε] = Pr[s > ε²], from the exact law of s.

    Its gradient costs O(L) for an ε near the law's peak and L up to about 25,000, else O(L²).

    Args:
        epsilon: The trace distance ε past which a run has failed.

    >>> print(f"{qse.design.FailureProbability(0.5)(qse.Probe.analytic(2, 4)):.4f}")
    0.1055
    """

    epsilon: float
    _SHIFT: ClassVar[float] = 1.0  # a probability does not mind how jagged f is

    def __init__(self, epsilon: float) -> None:
        self.epsilon = fraction("epsilon", epsilon)

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        return failure_probability(probe, self.epsilon**2)

    def _traceable(self, split: Split) -> bool:
        return not gains_from_concrete(split, self.epsilon**2)

    def _falls_short(self, probe: Probe, value: float) -> bool:
        # A small probability has directions so soft that two descents can stop on one plateau.
        if value > _SMALL_PROBABILITY:
            return False
        return value > -1.01 * math.expm1(log_success(probe.split, self.epsilon))


class MonteCarloInfidelity(Loss):
    """The mean infidelity as `haar_average` samples it, with the same outcomes at every call.

    Its gradient passes through each outcome's likelihood, so it checks the exact mean from outside.
    An optimiser fits the outcomes' noise too: the loss that it reaches is biased, and the probe's
    true `infidelity()` lies above the optimum. `optimize_probe` warns if the final probe has under
    30 `effective_samples` a coefficient, or a loss more than 10 % from its exact mean infidelity.

    Args:
        key: A JAX random key, which fixes the outcomes.
        d: The dimension.
        samples: The number of outcomes.
        engine: The engine that computes their likelihoods; see `likelihood`.

    >>> loss = qse.design.MonteCarloInfidelity(jax.random.key(0), d=4, samples=50_000)
    >>> print(f"{loss(qse.Probe.analytic(4, 200)):.4f}")
    0.0021
    """

    key: Array
    normals: Float[Array, "samples draws"]
    engine: str = eqx.field(static=True)

    def __init__(self, key: Array, d: int, samples: int, *, engine: str = "jacobi") -> None:
        self.engine, self.key = check_engine(engine), random_key(key)
        d, samples = integer("d", d, 2), integer("samples", samples, 2)
        size = samples * sample_bytes(d, engine, jax.dtypes.canonicalize_dtype(complex))
        require_memory(size, f"drawing {samples:,} outcomes at d = {d:,}", "draw fewer")
        self.normals = draw_normals(self.key, jnp.arange(samples), d, jnp.result_type(float))

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        weights, s = self._weights(probe)
        return (weights * s).sum()

    def effective_samples(self, probe: Probe) -> Float[Array, ""]:
        """(Σ w)² / Σ w²: about how many of the samples count, for this probe.

        Args:
            probe: One probe.

        Returns:
            A number from 1 to `samples`.
        """
        return 1 / (self._weights(probe)[0] ** 2).sum()

    def _weights(self, probe: Probe) -> tuple[Array, Array]:
        """The samples' weights, which may each overflow, scaled to add up to 1; and their s."""
        d = self.normals.shape[1] // 2
        dtype = jnp.result_type(check_probe(probe, d).coefficients, jnp.complex64)
        columns = 1 if self.engine == "jacobi" else d
        identity = jnp.eye(d, columns, columns - d, dtype)
        log_w, s = log_weights(self.key, probe, identity, self.normals, self.engine)
        return jax.nn.softmax(log_w), s

    def _caveat(self, probe: Probe) -> str | None:
        effective, sampled = float(self.effective_samples(probe)), float(self(probe))
        exact = float(probe.infidelity())
        enough = effective >= _SAMPLES_PER_COEFFICIENT * (probe.L + 1)
        if enough and abs(sampled - exact) <= _SAMPLING_ERROR * exact:
            return None
        return (
            f"the probe is fitted to too few samples: {effective:.3g} of {len(self.normals):,} "
            f"are effective, for {probe.L + 1} coefficients, and they give an infidelity of "
            f"{sampled:.3g} where the exact one is {exact:.3g}; use more samples, or MeanInfidelity"
        )
