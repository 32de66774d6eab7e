"""Going downhill from one point, in variables fitted to the loss's measured curvature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse.design._bands import make_bands, weigh
from jaxqse.design._line_search import LossFunction, Trial, compile_search, evaluate
from jaxqse.design._step import Chart, begin, step
from jaxqse.probe._probe import Probe

_FIRST_ROUND = 12  # steps before the variables are fitted again; each round is twice the last
_PATIENCE = 4  # steps over which a round must make progress
_SHAKES = 6  # samples of the rounding error; the largest of fewer is too often far too small
_WIDEST_CURVATURES = 1e14  # past this ratio, the flattest band's curvature is rounding error
_SHARE_OF_TOLERANCE = 0.01  # a descent goes this far below it, so that two can be compared
_FILTER_PASSES = 3  # one pass would leave much of the other bands

_weigh = jax.jit(weigh)


class OutOfSteps(Exception):
    """The budget of steps is spent."""


class Point(NamedTuple):
    """Unit coefficients, with the loss and its gradient there. On the host, in float64."""

    f: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class Survey(NamedTuple):
    """The loss near a point."""

    point: Point
    weights: np.ndarray  # curvature^(−1/2) in each band
    newton: np.ndarray  # the step to the minimum that these curvatures predict

    @property
    def promise(self) -> float:
        """The fall in the loss that the Newton step predicts."""
        return -float((self.newton * self.point.gradient).sum()) / 2


class Descent:
    """One loss on one split: its compiled kernels, the best coefficients seen, and the history."""

    def __init__(
        self,
        loss: LossFunction,
        start: Probe,
        tolerance: float,
        max_steps: int,
        advance: Callable[..., None],
    ) -> None:
        self._advance = advance
        self.start, self.tolerance, self.max_steps = start, tolerance, max_steps
        self.dtype = jax.dtypes.canonicalize_dtype(start.coefficients.dtype)
        self.eps = float(np.finfo(self.dtype).eps)
        self._search = compile_search(loss, start.split)
        self._random = np.random.default_rng(0)
        self.first = self.at(np.asarray(start.coefficients, np.float64))
        self.best, self.history = self.first.f, [self.first.value]
        if start.L > 0:
            self._bands = make_bands(start.split, self.dtype)
            self._directions = [self._direction(band) for band in np.eye(self._bands.number)]

    def at(self, f: np.ndarray) -> Point:
        """Evaluate the loss."""
        f = _unit(f)
        return Point(f, *evaluate(self._search, self._cast(f)))

    def descend(self, point: Point) -> Survey:
        """Run rounds of L-BFGS until the loss stops falling, and survey the end."""
        survey, steps = self._survey(point), _FIRST_ROUND
        while True:
            before = survey.point.value
            point, settled = self._round(survey, steps)
            survey = self._survey(point)
            if settled and min(survey.promise, before - point.value) <= self._negligible(survey):
                return survey
            steps *= 2

    def displace(self, survey: Survey, distance: float) -> Point:
        """A point this far away, in a random direction that raises the loss alike in all modes."""
        f = survey.point.f
        direction = self._weigh(survey.weights / survey.weights.max(), self._noise())
        return self.at(f + distance * _unit(_tangent(f, direction)))

    def rounding(self, point: Point) -> float:
        """How far the loss moves when only the last bits of the coefficients do."""
        shaken = [
            self.at(point.f + 2 * self.eps * _unit(self._noise())).value for _ in range(_SHAKES)
        ]
        changes = [abs(value - point.value) for value in shaken if math.isfinite(value)]
        return max([self.eps * abs(point.value), *changes])

    def _survey(self, point: Point) -> Survey:
        """Measure the curvature in each band, as the gradient's change over a short step."""
        distance = self.eps ** (1 / 3)
        curvature = np.empty(len(self._directions))
        for j, direction in enumerate(self._directions):
            near = self.at(point.f + distance * _unit(_tangent(point.f, direction)))
            curvature[j] = _norm(_tangent(point.f, near.gradient - point.gradient)) / distance
        curvature[~np.isfinite(curvature)] = 0  # where nothing was measured, assume the stiffest
        curvature[curvature == 0] = curvature.max() or _norm(point.gradient) or 1.0
        weights = np.maximum(curvature, curvature.max() / _WIDEST_CURVATURES) ** -0.5
        largest = weights.max()
        newton = -point.gradient * largest**2
        for _ in range(2):
            newton = self._weigh(weights / largest, newton)
        return Survey(point, weights, newton)

    def _round(self, survey: Survey, steps: int) -> tuple[Point, bool]:
        """The lowest point of at most `steps` steps, and whether they ran out of progress."""
        point = survey.point
        if not survey.promise > np.finfo(self.dtype).tiny:
            return point, True
        root = math.sqrt(2 * survey.promise)  # gives the gradient in x a length of 1
        chart = Chart(self._bands, self._cast(root * survey.weights), self._cast(root**2))
        state = begin(Trial(*map(self._cast, (0.0, *point))))
        best, lowest, settled = point.f, [point.value], False
        while len(lowest) <= steps and not settled:
            if len(self.history) > self.max_steps:
                raise OutOfSteps
            state = step(self._search, chart, state)
            value = float(state.trial.value)
            if value < lowest[-1]:
                best = np.asarray(state.trial.f, np.float64)
                if value < self.history[-1]:
                    self.best = best
            self.history.append(min(self.history[-1], value))
            self._advance(1, f"Step {len(self.history) - 1}, loss {self.history[-1]:.6g}")
            lowest.append(min(lowest[-1], value))
            settled = lowest[-1] == lowest[-2] or (
                len(lowest) > _PATIENCE
                and lowest[-1 - _PATIENCE] - lowest[-1] <= self._negligible(survey, lowest[-1])
            )
        end = self.at(best)
        return (end, settled) if end.finite else (point, True)

    def _negligible(self, survey: Survey, value: float | None = None) -> float:
        """A fall too small to pursue. The curvature caps it, in case of a constant in the loss."""
        size = abs(survey.point.value if value is None else value)
        return _SHARE_OF_TOLERANCE * self.tolerance * min(size, survey.weights.max() ** -2)

    def _direction(self, band: np.ndarray) -> np.ndarray:
        """A random direction in one band."""
        x = self._noise()
        for _ in range(_FILTER_PASSES):
            x = _unit(self._weigh(band, x))
        return x

    def _weigh(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        size = _norm(x) or 1.0  # keeps float32 in range
        y = _weigh(self._bands, self._cast(weights), self._cast(x / size))
        return size * np.asarray(y, np.float64)

    def _noise(self) -> np.ndarray:
        return self._random.standard_normal(self.start.L + 1)

    def _cast(self, x: Any) -> Any:
        return np.asarray(x, self.dtype)  # `jit` moves it far faster than `device_put` does


def _norm(x: np.ndarray) -> float:
    largest = float(np.abs(x).max())
    return largest * math.sqrt(np.square(x / largest).sum()) if 0 < largest < math.inf else largest


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (_norm(x) or 1.0)


def _tangent(f: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - (f * x).sum() * f
