"""The probe of least mean infidelity."""

from jaxqse.baselines._probe_method import probe_method
from jaxqse.probe._coefficients import best_split
from jaxqse.probe._split import check_size

METHOD = probe_method(
    "the least mean infidelity", "forward", lambda d, n: best_split(*check_size(d, n)), optimal=True
)
