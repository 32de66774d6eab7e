"""The error bars of outcomes that are states, from the law of the estimate's infidelity.

Without noise, or with depolarizing noise, that law is the same for every true state. For one run it
is known. For many it is a Gamma law, since the error is then Gaussian in d − 1 complex directions.
In between we simulate the estimator itself, with fixed seeds, so that a radius is repeatable.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxqse._core._arithmetic import abs2
from jaxqse._core._checks import fraction
from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._progress import progress
from jaxqse._core._tracing import known, require_concrete
from jaxqse.channels._channel import Channel, as_channel, depolarizing_strength, is_depolarizing
from jaxqse.channels._correlated import Crosstalk, Process
from jaxqse.channels._noise import PerQuery
from jaxqse.estimates._error_bars import TAIL_TRIALS, ErrorBars, safe_level
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.inference._runs_fit import Cells, cells_of, fit, smoothed_score
from jaxqse.inputs._register import Register
from jaxqse.law._chooser import error_distribution
from jaxqse.law._distribution import ErrorDistribution
from jaxqse.law._sampling import draw_on_host
from jaxqse.probe._probe import Probe
from jaxqse.protocol._results import one_probe

_MANY_RUNS = 128  # the Gamma law replaces the simulation from here on
_SMALL_ERROR = 0.05  # the Gamma law also needs a mean infidelity below this
GAMMA_MARGIN = 1.08  # from `_MANY_RUNS` on, simulated means are within 4 % of the Gamma law's
_CHUNK = 2**17  # amplitudes fitted at once, which takes a small fraction of a second
_AMPLE_CHUNKS = 4  # so little work is always done, however few trials would serve
_MOST_CHUNKS = 2**13  # which take many minutes
_LEAST_SINGLE = 1e-7  # from this median s on, float32 is as good as float64 here, and far quicker

_LEAST_GAIN = 1e-6  # the table of the law resolves no smaller lead over a blind guess

_SCATTER = (
    "the outcomes do not scatter as this probe and noise predict, so the error bars follow the "
    "scatter where it is wider, and allow for no bias"
)
_TRACED = (
    "error bars are simulated for a given probe, noise and number of runs, so these cannot be "
    "traced; return the estimate from jit or vmap, and ask it then"
)


class Model(NamedTuple):
    """What `combine` assumes: one run's law, under depolarizing noise, and its table."""

    law: ErrorDistribution
    cells: Cells

    @property
    def d(self) -> int:
        """The dimension."""
        return self.law.probe.d


def model_of(probe: Probe, strength: Any) -> Model:
    """The model of a probe under depolarizing noise. A concrete one is built once."""
    return model_from(error_distribution(probe, Channel.depolarizing(probe.d, strength)))


def model_from(law: ErrorDistribution) -> Model:
    """The model of runs with this law."""
    return Model(law, _checked_cells(law))


@cached_by_content
def _checked_cells(law: ErrorDistribution) -> Cells:
    if gain_and_leak(law.probe.d, float(known(law.mean(), 0)))[0] < _LEAST_GAIN / law.probe.d:
        raise LimitError(
            "a run's mean fidelity is no better than a blind guess's, 1/d, so the runs point "
            "to no state; use weaker noise, or another probe such as Probe.optimal(d, n)"
        )
    return cells_of(law)


def strength_of(noise: Any, d: int, register: Register | None = None) -> Any:
    """The strength of a user's noise, or of none, if it is depolarizing; and otherwise None."""
    if isinstance(noise, PerQuery | Process | Crosstalk):
        return None
    channel = None if noise is None else as_channel("noise", noise, d, register)
    return depolarizing_strength(channel, "combine") if is_depolarizing(channel) else None


class RunBars(ErrorBars):
    """All that the error's law depends on.

    Attributes:
        runs: the number of conclusive runs, for each member of a batch.
        observed: the mean infidelity that the outcomes' own scatter shows, where they contradict
            the model. Elsewhere it is 0. It widens the error bars, and never narrows them.
        strength: that of the depolarizing noise.
        refusal: why there are no error bars, if there are none.
    """

    probe: Probe
    runs: Any
    observed: Array
    strength: Any = 0.0
    refusal: str | None = eqx.field(default=None, static=True)

    def quantiles(self, levels: np.ndarray) -> Array:
        table, row, scale = self._laws(levels, 1 - levels.max())
        return jnp.minimum(scale[..., None] * jnp.asarray(table)[row], 1)

    def mean(self) -> Array:
        mean = self._by_runs(partial(_mean_infidelity, self._model()))
        return jnp.maximum(self.observed, mean.astype(self.observed.dtype))

    def bias(self) -> float:
        self._refuse()
        return 0.0

    def misfits(self) -> tuple[str, ...]:
        return (_SCATTER,) if np.any(known(self.observed, 0)) else ()

    def fits(self) -> Array:
        self._refuse()
        return self.observed == 0

    def _bound(self, confidence: float) -> Array:
        model = self._model()
        bound = self._by_runs(lambda runs: _infidelity_bound(model, runs, confidence))
        observed = self.observed * float(gamma_quantiles(model.d, confidence))
        return jnp.maximum(observed, bound.astype(observed.dtype))

    def _laws(self, levels: np.ndarray, tail: float) -> tuple[np.ndarray, Array, Array]:
        """One row for each number of runs, and a last for members that scatter more widely."""
        model = self._model()
        wrong = self.observed > self._by_runs(partial(_mean_infidelity, model))
        distinct, row = np.unique(self.runs, return_inverse=True)
        table = [_quantiles(model, int(runs), levels, tail) for runs in distinct]
        table.append(gamma_quantiles(model.d, levels))
        scale = jnp.where(wrong, self.observed, 1)
        return np.array(table, scale.dtype), jnp.where(wrong, len(distinct), row), scale

    def _refuse(self) -> None:
        if self.refusal:
            raise InputError(self.refusal)

    def checked(self, confidence: float) -> float:
        """Return a confidence that these error bars can reach. One run's law is exact."""
        if np.all(known(self.runs, 0) == 1):
            return fraction("confidence", confidence)
        return super().checked(confidence)

    def _model(self) -> Model:
        self._refuse()
        require_concrete(_TRACED, self.probe, self.strength, self.runs)
        strengths = np.unique(self.strength)
        if len(strengths) > 1:
            raise InputError(
                "this estimate is a batch over channels; combine each one's runs apart"
            )
        return model_of(one_probe(self.probe), strengths[0])

    def _by_runs(self, function: Any) -> np.ndarray:
        distinct, index = np.unique(self.runs, return_inverse=True)
        return np.asarray(np.array([function(int(runs)) for runs in distinct])[index])


@cached_by_content
def limiting_mean(model: Model, runs: int) -> float:
    """The mean infidelity to first order in 1/runs."""
    return float(smoothed_score(model.cells, model.d, float(runs)).variance) / runs


def is_gamma(model: Model, runs: int) -> bool:
    """Whether the runs are so many that the error is Gaussian."""
    return runs >= _MANY_RUNS and limiting_mean(model, runs) <= _SMALL_ERROR


def gamma_quantiles(d: int, levels: np.ndarray | float) -> np.ndarray:
    """Quantiles of a Gaussian error's infidelity over its mean, with a margin for safety."""
    return GAMMA_MARGIN * gammaincinv(d - 1, levels) / (d - 1)


def _mean_infidelity(model: Model, runs: int) -> float:
    """The combined estimate's mean infidelity."""
    if runs == 0:
        return 1 - 1 / model.d
    if runs == 1:
        return float(model.law.mean())
    if is_gamma(model, runs):
        return limiting_mean(model, runs)
    return float(simulated(model, runs, 0.05).mean())


def _infidelity_bound(model: Model, runs: int, confidence: float) -> float:
    """An infidelity that the combined estimate stays within, at this confidence."""
    if runs > 1 and not is_gamma(model, runs):
        sample = simulated(model, runs, 1 - confidence)
        return float(np.quantile(sample, safe_level(confidence, len(sample)), method="higher"))
    return float(_quantiles(model, runs, np.array([confidence]), 1 - confidence)[0])


def _quantiles(model: Model, runs: int, levels: np.ndarray, tail: float) -> np.ndarray:
    """Quantiles of the combined estimate's infidelity, which are sound down to this tail."""
    if runs == 0:
        return np.ones_like(levels)
    if runs == 1:
        return np.asarray(model.law.quantile(levels), float)
    if is_gamma(model, runs):
        return np.minimum(limiting_mean(model, runs) * gamma_quantiles(model.d, levels), 1)
    return np.quantile(simulated(model, runs, tail), levels)


def simulated(model: Model, runs: int, tail: float, beyond: int | None = None) -> np.ndarray:
    """Infidelities of so many trials that `beyond` of them fall in this tail; by default, ample."""
    trials = _chunk_shape(model.d, runs)[0]
    needed = math.ceil((beyond or TAIL_TRIALS) / min(tail, 0.05) / trials * (1 - 1e-9))
    if needed > _MOST_CHUNKS:
        raise LimitError(
            f"the error bars of {runs:,} runs of this probe at d = {model.d:,} need a simulation "
            f"past the limit of {_MOST_CHUNKS * _CHUNK:.0e} amplitudes; lower the confidence, or "
            "use longer runs"
        )
    return _simulated(model, runs, needed if beyond else max(needed, _AMPLE_CHUNKS))


@cached_by_content
def _simulated(model: Model, runs: int, chunks: int) -> np.ndarray:
    shape, errors = _chunk_shape(model.d, runs), []
    real = np.float32 if model.cells.unit > _LEAST_SINGLE else np.float64
    tables = np.full((runs, 1), 1 / runs), model.cells, smoothed_score(model.cells, model.d, runs)
    shares, cells, score = jax.tree.map(lambda x: np.asarray(x, real), tables)
    with progress(f"simulating {runs:,} runs", chunks) as advance:
        for chunk in range(chunks):
            columns = _outcomes(model, shape, runs, seed=(runs, chunk))
            columns = np.ascontiguousarray(columns, np.result_type(real, 1j))
            errors.append(abs2(fit(columns, shares, runs, cells, score)[1:]).sum(0, float))
            advance()
    return np.concatenate(errors)


def _chunk_shape(d: int, runs: int) -> tuple[int, int]:
    """Trials and dimensions. They fix the draws, and so every simulated radius."""
    width = max(8, 1 << (runs - 1).bit_length())
    dimensions = min(d, width + 1)
    return max(_CHUNK // (dimensions * width), 1), dimensions


def _outcomes(model: Model, shape: tuple[int, int], runs: int, seed: tuple[int, int]) -> np.ndarray:
    """Outcomes for the true state |0>, as (dimensions, runs, trials).

    The outcomes span few dimensions, however large d is. In a basis that follows them, the error
    of outcome r is Gaussian along the first r axes, and all the rest of it lies along the next.
    """
    trials, dimensions = shape
    rng = np.random.default_rng(seed)
    s = draw_on_host(rng, model.law.table, (trials, 1, runs))

    errors = rng.standard_normal((trials, dimensions - 1, 2 * runs)).view(complex)
    if dimensions < model.d:
        r = np.arange(runs)
        errors = np.triu(errors)
        errors[:, r, r] = np.sqrt(rng.chisquare(2 * (model.d - 1 - r), (trials, runs)))
    errors *= np.sqrt(s) / np.linalg.norm(errors, axis=1, keepdims=True)
    columns = np.concatenate([np.sqrt(1 - s), errors], axis=1)
    return np.moveaxis(columns, 0, -1)
