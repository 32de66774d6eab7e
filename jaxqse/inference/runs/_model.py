"""What `combine` assumes of the runs: a probe, and depolarizing noise of some strength."""

from typing import Any, NamedTuple

from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import LimitError
from jaxqse._core._tracing import known
from jaxqse.channels._channel import Channel, as_channel, depolarizing_strength, is_depolarizing
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.inference.runs._score import Cells, cells_of
from jaxqse.inputs._register import Register
from jaxqse.law._chooser import error_distribution
from jaxqse.law._distribution import ErrorDistribution
from jaxqse.probe._probe import Probe

_LEAST_GAIN = 1e-6  # the table of the law resolves no smaller lead over a blind guess


class Model(NamedTuple):
    """One run's law, and its table for the estimator."""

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
    channel = None if noise is None else as_channel("noise", noise, d, register)
    return depolarizing_strength(channel, "combine") if is_depolarizing(channel) else None
