"""The probe of least mean infidelity."""

from jaxqse.baselines._probe_method import probe_method
from jaxqse.probe._probe import Probe

METHOD = probe_method("the least mean infidelity", "forward", Probe.optimal)
