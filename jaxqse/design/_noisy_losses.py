"""Losses under noise. Each scores the two means of `noisy_performance`, for an unknown U."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxqse._core._checks import random_key
from jaxqse._core._errors import InputTypeError
from jaxqse.channels._channel import is_depolarizing
from jaxqse.design._losses import Loss
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.network._forms import Forms
from jaxqse.network._performance import (
    HAAR,
    checked_noise,
    contracted,
    noisy_performance,
    performance_of,
)
from jaxqse.network._sampled import Samples, leave_one_out
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._split import Split

Score = Callable[[Probe, Any, Any], Any]  # of the chance of a conclusive run, and its infidelity


class NoisyLoss(Loss):
    """What the losses under noise share."""

    kraus: Any
    U: Any
    key: Array
    samples: int | None = eqx.field(static=True)

    def __init__(
        self, kraus: Any, U: Any = None, key: Array | None = None, *, samples: int | None = None
    ) -> None:
        self.kraus, self.U, self.samples = kraus, HAAR if U is None else U, samples
        self.key = jax.random.key(0) if key is None else random_key(key)

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        noise, U = checked_noise(check_probe(probe).split, "kraus", self.kraus, self.U)
        found = contracted(probe.split, noise, U, self.key, None, self.samples)
        result = (
            noisy_performance(probe, noise) if found is None else performance_of(found, probe)[0]
        )
        return self._score()(probe, result.conclusive, result.infidelity)

    @abstractmethod
    def _score(self) -> Score:
        """The loss, as a function of the two means."""

    def _traceable(self, split: Split) -> bool:
        return False  # the closed form is quick only for a concrete strength

    def _prepared(self, split: Split) -> tuple[Loss, ...]:
        noise, U = checked_noise(split, "kraus", self.kraus, self.U)
        if self.samples is None and is_depolarizing(noise):
            return (self,)

        def contract(key: Array) -> Contracted:
            return Contracted(contracted(split, noise, U, key, None, self.samples), self._score())

        if isinstance((first := contract(self.key)).found, Forms):
            return (first,)
        return first, contract(jax.random.fold_in(self.key, 1))


class Contracted(Loss):
    """A loss under noise on one split, with the network's work done."""

    found: Any
    score: Score = eqx.field(static=True)

    def __call__(self, probe: Probe) -> Float[Array, ""]:
        if isinstance(self.found, Samples):
            return self.leaving_one_out(probe)[0]
        result = performance_of(self.found, probe)[0]
        return self.score(probe, result.conclusive, result.infidelity)

    @jax.jit
    def leaving_one_out(self, probe: Probe) -> Array:
        """The sampled loss, and then the same without each sample in turn."""
        return self.score(probe, *leave_one_out(self.found, probe))


class NoisyInfidelity(NoisyLoss):
    """c·E[s | conclusive] + (1 − c)(1 − 1/d), from `noisy_performance`, for an unknown U.

    A run is conclusive with probability c. Any other run is scored as a random guess, since its
    queries are spent. With `postselect=True` the loss is E[s | conclusive] alone, which an
    optimiser may lower by making fewer runs conclusive.

    Where the loss is sampled, `optimize_probe` keeps only a gain that fresh samples confirm.

    Args:
        kraus: Any noise that `noisy_performance` takes.
        U: The unitary, or a batch from which each run draws one. By default it is Haar-random.
        key: A JAX random key, which fixes the samples; by default that of seed 0.
        samples: Their number, as for `noisy_performance`.
        postselect: Whether to leave inconclusive runs out.

    >>> loss = qse.design.NoisyInfidelity(qse.network.depolarizing(2, 0.1))
    >>> print(f"{loss(qse.Probe.analytic(2, 4)):.4f}")
    0.1786
    """

    postselect: bool = eqx.field(static=True)

    def __init__(
        self,
        kraus: Any,
        U: Any = None,
        key: Array | None = None,
        *,
        samples: int | None = None,
        postselect: bool = False,
    ) -> None:
        if not isinstance(postselect, bool):
            raise InputTypeError(f"postselect must be True or False, got {postselect!r}")
        super().__init__(kraus, U, key, samples=samples)
        self.postselect = postselect

    def _score(self) -> Score:
        return _postselected if self.postselect else _with_guesses


class InfidelityPerQuery(NoisyLoss):
    """n·E[s | conclusive] / (c g²): the queries spent on many runs, times their mean's infidelity.

    Of M runs, cM are conclusive. The mean of their |ψ̂><ψ̂| holds the truth with the weight
    g = 1 − E[s] d/(d − 1), and scatters by at most E[s]/cM. `combine` does at least as well. The
    loss leaves out the bias of noise that is not depolarizing, which no number of runs removes.

    Args:
        kraus: Any noise that `noisy_performance` takes.
        U: The unitary, or a batch from which each run draws one. By default it is Haar-random.
        key: A JAX random key, which fixes the samples; by default that of seed 0.
        samples: Their number, as for `noisy_performance`.

    >>> loss = qse.design.InfidelityPerQuery("depolarizing:0.01")
    >>> print(np.round([loss(qse.Probe.optimal(2, n)) for n in (10, 100, 1000)], 2))
    [0.41 0.1  1.76]
    """

    def _score(self) -> Score:
        return _per_query


def _postselected(probe: Probe, conclusive: Any, infidelity: Any) -> Any:
    return infidelity


def _with_guesses(probe: Probe, conclusive: Any, infidelity: Any) -> Any:
    return conclusive * infidelity + (1 - conclusive) * (1 - 1 / probe.d)


def _per_query(probe: Probe, conclusive: Any, infidelity: Any) -> Any:
    return probe.queries * infidelity / (conclusive * gain_and_leak(probe.d, infidelity)[0] ** 2)
