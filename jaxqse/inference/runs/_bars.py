"""The error bars of several runs, from what repeats of the experiment would give."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._checks import fraction
from jaxqse._core._errors import InputError
from jaxqse._core._tracing import known, require_concrete
from jaxqse.estimates._error_bars import ErrorBars
from jaxqse.inference.runs import _calibration as calibration
from jaxqse.inference.runs._calibration import gamma_quantiles
from jaxqse.inference.runs._model import Model, model_of
from jaxqse.probe._probe import Probe
from jaxqse.protocol._results import one_probe

SCATTER = (
    "the outcomes do not scatter as this probe and noise predict, so the error bars follow the "
    "scatter where it is wider, and allow for no bias"
)
_TRACED = (
    "error bars are simulated for a given probe, noise and number of runs, so these cannot be "
    "traced; return the estimate from jit or vmap, and ask it then"
)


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
        mean = self._by_runs(partial(calibration.mean_infidelity, self._model()))
        return jnp.maximum(self.observed, mean.astype(self.observed.dtype))

    def bias(self) -> float:
        self._refuse()
        return 0.0

    def misfits(self) -> tuple[str, ...]:
        return (SCATTER,) if np.any(known(self.observed, 0)) else ()

    def fits(self) -> Array:
        self._refuse()
        return self.observed == 0

    def _bound(self, confidence: float) -> Array:
        model = self._model()
        bound = self._by_runs(lambda runs: calibration.infidelity_bound(model, runs, confidence))
        observed = self.observed * float(gamma_quantiles(model.d, confidence))
        return jnp.maximum(observed, bound.astype(observed.dtype))

    def _laws(self, levels: np.ndarray, tail: float) -> tuple[np.ndarray, Array, Array]:
        """One row for each number of runs, and a last for members that scatter more widely."""
        model = self._model()
        wrong = self.observed > self._by_runs(partial(calibration.mean_infidelity, model))
        distinct, row = np.unique(self.runs, return_inverse=True)
        table = [calibration.quantiles(model, int(runs), levels, tail) for runs in distinct]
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
