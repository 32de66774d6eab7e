"""Inverse-free quantum state estimation: learn U|d> from forward queries to U alone.

The protocol is Kean Chen's, arXiv:2510.25750. Names load on first use, so that the command line
can answer `--help` without importing JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

_EXPORTS = {
    "load": "inputs._load",
    "Probe": "probe._probe",
    "analytic_infidelity": "probe._probe",
    "error_distribution": "probe._law",
    "haar_unitary": "irreps._haar",
    "Irrep": "irreps._irrep",
    "haar_average": "protocol._haar_average",
    "likelihood": "protocol._likelihood",
    "log_likelihood": "protocol._likelihood",
    "measure": "protocol._state",
    "estimate_state": "protocol._state",
    "estimate_amplitude": "protocol._amplitude",
    "noisy_performance": "noise._performance",
    "sweep": "sweeps._runner",
    "read_sweep": "sweeps._reader",
    "plot_errors": "plots._sweep_axes",
    "plot_queries": "plots._sweep_axes",
    "lower_bound": "bounds._blocks",
    "plan": "planning._planner",
    "optimize_probe": "design._optimizer",
}
_SUBPACKAGES = ("design", "irreps", "network")

__all__ = list(_EXPORTS)

if _TYPE_CHECKING:
    from jaxqse.bounds._blocks import lower_bound as lower_bound
    from jaxqse.design._optimizer import optimize_probe as optimize_probe
    from jaxqse.inputs._load import load as load
    from jaxqse.irreps._haar import haar_unitary as haar_unitary
    from jaxqse.irreps._irrep import Irrep as Irrep
    from jaxqse.noise._performance import noisy_performance as noisy_performance
    from jaxqse.planning._planner import plan as plan
    from jaxqse.plots._sweep_axes import plot_errors as plot_errors
    from jaxqse.plots._sweep_axes import plot_queries as plot_queries
    from jaxqse.probe._law import error_distribution as error_distribution
    from jaxqse.probe._probe import Probe as Probe
    from jaxqse.probe._probe import analytic_infidelity as analytic_infidelity
    from jaxqse.protocol._amplitude import estimate_amplitude as estimate_amplitude
    from jaxqse.protocol._haar_average import haar_average as haar_average
    from jaxqse.protocol._likelihood import likelihood as likelihood
    from jaxqse.protocol._likelihood import log_likelihood as log_likelihood
    from jaxqse.protocol._state import estimate_state as estimate_state
    from jaxqse.protocol._state import measure as measure
    from jaxqse.sweeps._reader import read_sweep as read_sweep
    from jaxqse.sweeps._runner import sweep as sweep
else:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return _import_module(f"jaxqse.{name}")
        if name not in _EXPORTS:
            raise AttributeError(f"module 'jaxqse' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"jaxqse.{_EXPORTS[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*_EXPORTS, *_SUBPACKAGES, "__version__"]
