"""Several runs into one estimate: what is given is checked here, and handed to one kernel."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import rephased
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._placement import together
from jaxqse._core._tracing import is_traced, known, no_derivative, repr_of_values, unless_traced
from jaxqse.channels._channel import is_depolarizing
from jaxqse.estimates._alarm import FALSE_ALARMS, warn_of
from jaxqse.estimates._estimate import Estimate
from jaxqse.inference._counts_bars import CountBars, estimate_from_counts
from jaxqse.inference._decoded import DecodedCounts, distinct, pooled_counts, same_probe
from jaxqse.inference._runs_bars import RunBars, model_of, strength_of
from jaxqse.inference._runs_fit import (
    Cells,
    fit,
    misfits,
    observed_infidelity,
    smoothed_score,
    top_eigenvector,
)
from jaxqse.inputs._arrays import as_state_rows
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._objects import unwrap_labelled
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol._results import known_noise, one_probe
from jaxqse.protocol._state import StateEstimate

_TRACED_NOISE = "the error bars of counts need a concrete noise; call combine outside jit and vmap"
_NO_GRADIENT = (
    "combine searches among local maxima, and has no gradient; differentiate log_likelihood"
)
_NOT_DEPOLARIZING = (
    "noise that is not depolarizing pulls every run the same way, by an amount that depends on U "
    "and that no number of runs removes, so there are no error bars; use .state alone, or twirl "
    "the noise into depolarizing noise"
)


class CombinedEstimate(Estimate):
    """One estimate of the state from several runs, from `combine`.

    Attributes:
        state: the estimate, a unit vector whose largest amplitude is real and positive.
    """

    _bars: RunBars | CountBars

    @property
    def probe(self) -> Probe:
        """The probe of every run."""
        return self._bars.probe

    @property
    def runs(self) -> Any:
        """The number of conclusive runs that were combined: an int, or an array for a batch."""
        runs = self._bars.runs
        if self.state.ndim > 1:
            return jnp.broadcast_to(runs, self.state.shape[:-1])
        return runs if is_traced(runs) else int(runs)

    @repr_of_values
    def __repr__(self) -> str:
        size = f"batch={self.state.shape[:-1]}" if self.state.ndim > 1 else f"runs={self.runs}"
        return f"CombinedEstimate(d={self.probe.d}, {size}, queries in each={self.probe.queries})"


class _Runs(NamedTuple):
    """Outcomes (..., outcomes, d), and how many conclusive runs gave each."""

    states: Array
    tallies: Any
    probe: Probe
    noise: Any
    register: Register | None = None

    @property
    def runs(self) -> Any:
        return self.tallies.sum(-1)

    @property
    def shares(self) -> Any:
        return self.tallies / anp.maximum(self.runs, 1)[..., None]


def combine(states: Any, probe: Probe | None = None, noise: Any = None) -> CombinedEstimate:
    """Combine independent runs on one state into one estimate, with error bars.

    The outcomes carry random phases, so their mean is useless. This starts from the top
    eigenvector of Σ |outcome><outcome| and climbs the likelihood, in time linear in the runs.
    For counts it also fits misread bits and stray shots, and allows for the bias that they suggest.

    Args:
        states: the outcomes of conclusive runs, (..., runs, d); or a result of `estimate_state`;
            or decoded counts, or a list of those. Inconclusive runs are not counted as runs.
        probe: the probe of every run. A result and decoded counts know their own.
        noise: a `Channel` after every query, or anything that makes one. A result knows its own.
            For decoded counts the default is depolarizing noise of a fitted strength. Noise that is
            not depolarizing gives a state but no error bars.

    Returns:
        The estimate, with its radius, expectations, amplitudes and subsystems' states.

    >>> state, probe = jnp.array([0.6, 0.8j]), qse.Probe.optimal(2, 100)
    >>> combined = qse.combine(qse.estimate_state(jax.random.key(0), state, probe, shots=200))
    >>> print(f"{combined.runs} {combined.radius(0.95):.4f} {combined.expectation('Y').value:.2f}")
    200 0.0027 0.96
    """
    parts = states if isinstance(states, list | tuple) else [states]
    if parts and all(isinstance(part, DecodedCounts) for part in parts):
        estimate = _from_counts(pooled_counts(distinct(parts, stacklevel=2)), probe, noise)
    else:
        estimate = _from_runs(_gathered(states, probe, noise))
    warn_of(estimate._bars.misfits())
    return estimate


def _from_counts(counts: DecodedCounts, probe: Probe | None, noise: Any) -> CombinedEstimate:
    d, register = _own_probe(counts.probe, probe).d, counts._register
    nodes = as_state_rows("nodes", counts.nodes, d)
    hint = "" if counts._backwards is None else ", or check the bit order: bit 0 is the rightmost"
    _require_a_run(counts.counts.sum(), hint)
    strength = None
    if noise is not None:
        strength = strength_of(noise, d, register)
        if strength is None or is_traced(strength):
            given = _Runs(nodes, counts.counts, counts.probe, noise, register)
            return _without_bars(given, _NOT_DEPOLARIZING if strength is None else _TRACED_NOISE)
    return CombinedEstimate(*estimate_from_counts(counts, strength), register)


def _from_runs(given: _Runs) -> CombinedEstimate:
    _require_a_run(given.runs)
    if (strength := strength_of(given.noise, given.probe.d, given.register)) is None:
        return _without_bars(given, _NOT_DEPOLARIZING)
    cells = model_of(given.probe, strength).cells
    state, observed = _estimates(*together(given.states, given.shares, given.runs * 1.0, cells))
    bars = RunBars(given.probe, given.runs, observed, strength)
    return CombinedEstimate(state, bars, given.register)


def _without_bars(given: _Runs, refusal: str) -> CombinedEstimate:
    state = _eigenvectors(*together(given.states, given.shares, given.probe.infidelity()))
    bars = RunBars(given.probe, given.runs, jnp.zeros(()), refusal=refusal)
    return CombinedEstimate(state, bars, given.register)


def _require_a_run(runs: Any, hint: str = "") -> None:
    if not np.all(known(runs, 1)):
        raise InputError(
            "no run is conclusive, so there is nothing to combine; take more runs, or shorter ones"
            + hint
        )


def _gathered(source: Any, probe: Probe | None, noise: Any) -> _Runs:
    if isinstance(source, StateEstimate):
        own = _own_probe(one_probe(source.probe), probe)
        tallies: Any = np.ones(source.states.shape[-2])
        if (mask := source._conclusive) is not None:
            tallies = known(mask)
        if noise is None:
            noise = source.noise
            noise = known_noise(noise, "combine") if is_depolarizing(noise) else noise
        return _Runs(source.states, tallies.astype(int), own, noise, source._register)
    if probe is None:
        raise InputTypeError(
            "combine takes states with their probe, as in combine(states, probe), or a result of "
            f"estimate_state, or decoded counts; got {type(source).__name__} and no probe"
        )
    source, register = unwrap_labelled("states", source)
    rows = as_state_rows("states", source, check_probe(probe).d)
    rows = rows if rows.ndim > 1 else rows[None]
    _warn_of_repeats(rows)
    return _Runs(rows, np.ones(rows.shape[-2], int), probe, noise, register)


def _own_probe(own: Probe, given: Probe | None) -> Probe:
    check_probe(own)
    if given is not None and not is_traced(own, given) and not same_probe(own, check_probe(given)):
        raise InputError("probe is not the one that these runs used; leave it out")
    return own


@unless_traced
def _warn_of_repeats(states: Array) -> None:
    """Independent outcomes have random phases, so they agree only by a chance of rounding."""
    # Sparse states can agree in any few amplitudes, so each is marked by a sum over all of its own.
    rows = np.asarray(states)
    marks = np.sort(np.einsum("...d,d", rows, np.sqrt(np.arange(2, rows.shape[-1] + 2))), axis=-1)
    repeats = (marks[..., 1:] == marks[..., :-1]).sum(-1)
    by_chance = marks.shape[-1] ** 2 * np.finfo(rows.dtype).eps
    if np.any(repeats > by_chance + 3 * (by_chance > FALSE_ALARMS)):
        warnings.warn(
            "some states are the same shots twice, which makes the error bars too narrow; give "
            "each run once, and for a circuit give the decoded counts, not their states",
            stacklevel=5,
        )


@jax.jit
def _estimates(states: Array, shares: Array, runs: Array, cells: Cells) -> tuple[Array, Array]:
    """The state; and 0, or the mean infidelity that the scatter shows if it belies the model."""
    real = states.real.dtype
    cells = Cells(*(x.astype(real) for x in no_derivative(cells, _NO_GRADIENT)))

    def one(rows: Array, shares: Array, runs: Array) -> tuple[Array, Array]:
        columns, score = rows.T, smoothed_score(cells, rows.shape[-1], runs)
        state = fit(columns, shares, runs, cells, score)
        start = top_eigenvector(columns, shares, cells.unit)
        wrong = misfits(columns, shares, runs, state, cells)
        observed = jnp.where(wrong, observed_infidelity(columns, shares, runs, start), 0)
        return rephased(jnp.where(wrong, start, state)), observed

    # With no conclusive run, which only a traced call can have, the first blind guess stands.
    shares = jnp.where(runs[..., None] > 0, shares, jnp.arange(shares.shape[-1]) == 0)
    each = jnp.vectorize(one, signature="(r,d),(r),()->(d),()")
    return each(
        no_derivative(states, _NO_GRADIENT), shares.astype(real), jnp.maximum(runs, 1).astype(real)
    )


@jax.jit
def _eigenvectors(states: Array, shares: Array, typical: Array) -> Array:
    def one(rows: Array, shares: Array) -> Array:
        return rephased(top_eigenvector(rows.T, shares, no_derivative(typical, _NO_GRADIENT)))

    shares = jnp.where(shares.any(-1, keepdims=True), shares, jnp.arange(shares.shape[-1]) == 0)
    each = jnp.vectorize(one, signature="(r,d),(r)->(d)")
    return each(no_derivative(states, _NO_GRADIENT), shares.astype(states.real.dtype))
