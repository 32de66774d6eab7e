"""What `combine` assumes of the runs: a probe, and depolarizing noise of some strength."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._cache import cached
from jaxqse._core._checks import is_traced
from jaxqse._core._errors import InputError
from jaxqse._core._jax_internals import untraced
from jaxqse.channels._channel import Channel, as_channel, depolarizing_strength, is_depolarizing
from jaxqse.inference._score import Cells, cells_of
from jaxqse.law._law import ErrorDistribution
from jaxqse.law.depolarized._noisy_law import error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split
from jaxqse.protocol._bias import gain_and_leak

_LEAST_GAIN = 1e-6  # the table of the law resolves no smaller lead over a blind guess


class BlindGuessError(InputError):
    """The runs say nothing of the state."""


class Model:
    """One run's law and its table. Simulations are remembered by the model's identity."""

    def __init__(self, law: ErrorDistribution) -> None:
        self.law, self.d = law, law.probe.d
        self.cells: Cells = cells_of(law)


class _Key(NamedTuple):
    split: Split
    coefficients: bytes
    dtype: Any
    strength: float
    widest: Any  # the widest float that JAX allows


def model_of(probe: Probe, strength: Any) -> Model:
    """The model of a probe under depolarizing noise. A concrete one is built once."""
    if is_traced(probe, strength):
        return Model(_law(probe, strength))
    f = np.asarray(probe.coefficients)
    return _remembered(
        _Key(
            probe.split, f.tobytes(), f.dtype, float(strength), jax.dtypes.canonicalize_dtype(float)
        )
    )


@cached
def _remembered(key: _Key) -> Model:
    with untraced():
        law = _law(Probe(*key.split, np.frombuffer(key.coefficients, key.dtype)), key.strength)
        if gain_and_leak(key.split.d, float(law.mean()))[0] < _LEAST_GAIN / key.split.d:
            raise BlindGuessError(
                "a run's mean fidelity is no better than a blind guess's, 1/d, so the runs point "
                "to no state; use weaker noise, or another probe such as Probe.optimal(d, n)"
            )
        return Model(law)


def _law(probe: Probe, strength: Any) -> ErrorDistribution:
    return error_distribution(probe, Channel.depolarizing(probe.d, strength))


def strength_of(noise: Any, d: int) -> Any:
    """The strength of a user's noise if it is depolarizing, and otherwise None."""
    channel = as_channel("noise", noise, d)
    return depolarizing_strength(channel, "combine") if is_depolarizing(channel) else None
