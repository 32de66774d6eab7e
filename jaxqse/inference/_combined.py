"""The result of `combine`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxqse._core._checks import is_traced
from jaxqse.inference._count_bars import CountBars
from jaxqse.inference._estimate import Estimate
from jaxqse.inference._run_bars import RunBars
from jaxqse.probe._probe import Probe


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

    def __repr__(self) -> str:
        if not isinstance(self.state, jax.Array) or is_traced(self):
            return f"CombinedEstimate(state={self.state!r})"
        size = f"batch={self.state.shape[:-1]}" if self.state.ndim > 1 else f"runs={self.runs}"
        return f"CombinedEstimate(d={self.probe.d}, {size}, queries in each={self.probe.queries})"
