# The one list of public names. Type checkers read it, and __init__.py loads each on first use.

from . import (
    circuits as circuits,
    design as design,
    irreps as irreps,
    network as network,
    paper as paper,
    sequential as sequential,
)
from ._core._errors import LimitError as LimitError, Refusal as Refusal
from .amplitude._estimate import (
    AmplitudeEstimate as AmplitudeEstimate,
    estimate_amplitude as estimate_amplitude,
)
from .bounds._floor import lower_bound as lower_bound
from .channels._channel import Channel as Channel
from .design._optimizer import Optimization as Optimization, optimize_probe as optimize_probe
from .estimates._estimate import CombinedValue as CombinedValue
from .inference._combine import CombinedEstimate as CombinedEstimate, combine as combine
from .inference._decoded import DecodedCounts as DecodedCounts
from .inputs._load import load as load
from .inputs.frameworks._layout import logical_state as logical_state
from .irreps._haar import haar_unitary as haar_unitary
from .irreps._irrep import Irrep as Irrep
from .law._chooser import error_distribution as error_distribution
from .law._distribution import ErrorDistribution as ErrorDistribution
from .network._cost import ContractionCost as ContractionCost
from .network._mps import MatrixProductState as MatrixProductState
from .network._performance import (
    NoisyPerformance as NoisyPerformance,
    noisy_performance as noisy_performance,
)
from .planning._planner import Plan as Plan, plan as plan
from .plots._rounds_figure import plot_rounds as plot_rounds
from .plots._sweep_axes import plot_errors as plot_errors, plot_queries as plot_queries
from .probe._probe import (
    Probe as Probe,
    ProbeStack as ProbeStack,
    analytic_infidelity as analytic_infidelity,
)
from .probe._split import Split as Split
from .protocol._haar_average import HaarAverage as HaarAverage, haar_average as haar_average
from .protocol._likelihood import likelihood as likelihood, log_likelihood as log_likelihood
from .protocol._state import (
    StateEstimate as StateEstimate,
    estimate_state as estimate_state,
    measure as measure,
)
from .sweeps._file import read_sweep as read_sweep
from .sweeps._runner import SweepResult as SweepResult, sweep as sweep

__version__: str
