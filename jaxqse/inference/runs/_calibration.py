"""The law of the combined estimate's infidelity.

Without noise, or with depolarizing noise, that law is the same for every true state. For one run it
is known. For many it is a Gamma law, since the error is then Gaussian in d − 1 complex directions.
In between we simulate the estimator itself, with fixed seeds, so that a radius is repeatable.
"""

import math

import jax
import numpy as np
from scipy.special import gammaincinv

from jaxqse._core._arithmetic import abs2
from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import LimitError
from jaxqse._core._progress import progress
from jaxqse.estimates._error_bars import TAIL_TRIALS, safe_level
from jaxqse.inference.runs._fit import fit
from jaxqse.inference.runs._model import Model
from jaxqse.inference.runs._score import blurred_score
from jaxqse.law._sampling import draw_on_host

MANY_RUNS = 128
_SMALL_ERROR = 0.05  # the Gamma law also needs a mean infidelity below this
GAMMA_MARGIN = 1.08  # from `MANY_RUNS` on, simulated means are within 4 % of the Gamma law's
_CHUNK = 2**17  # amplitudes fitted at once, which takes a small fraction of a second
_AMPLE_CHUNKS = 4  # so little work is always done, however few trials would serve
_MOST_CHUNKS = 2**13
_LEAST_SINGLE = 1e-7  # from this median s on, float32 is as good as float64 here, and far quicker


@cached_by_content
def limiting_mean(model: Model, runs: int) -> float:
    """The mean infidelity to first order in 1/runs."""
    return float(blurred_score(model.cells, model.d, float(runs)).variance) / runs


def is_gamma(model: Model, runs: int) -> bool:
    """Whether the runs are so many that the error is Gaussian."""
    return runs >= MANY_RUNS and limiting_mean(model, runs) <= _SMALL_ERROR


def gamma_quantiles(d: int, levels: np.ndarray | float) -> np.ndarray:
    """Quantiles of a Gaussian error's infidelity over its mean, with a margin for safety."""
    return GAMMA_MARGIN * gammaincinv(d - 1, levels) / (d - 1)


def mean_infidelity(model: Model, runs: int) -> float:
    """The combined estimate's mean infidelity."""
    if runs == 0:
        return 1 - 1 / model.d
    if runs == 1:
        return float(model.law.mean())
    if is_gamma(model, runs):
        return limiting_mean(model, runs)
    return float(simulated(model, runs, 0.05).mean())


def infidelity_bound(model: Model, runs: int, confidence: float) -> float:
    """An infidelity that the combined estimate stays within, at this confidence."""
    if runs > 1 and not is_gamma(model, runs):
        sample = simulated(model, runs, 1 - confidence)
        return float(np.quantile(sample, safe_level(confidence, len(sample)), method="higher"))
    return float(quantiles(model, runs, np.array([confidence]), 1 - confidence)[0])


def quantiles(model: Model, runs: int, levels: np.ndarray, tail: float) -> np.ndarray:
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
    tables = np.full((runs, 1), 1 / runs), model.cells, blurred_score(model.cells, model.d, runs)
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
