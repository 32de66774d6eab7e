"""Gates, OpenQASM, backends and counts. Nothing here knows which protocol it serves.

`_counts`, `_results` and `_pulses` work without Qiskit. For any other, first call `require_qiskit`.
"""

from importlib.util import find_spec

from jaxqse._core._errors import MissingPackageError


def require_qiskit(purpose: str) -> None:
    """Refuse, before a module that needs Qiskit is imported, to go on without it."""
    if find_spec("qiskit") is None:
        raise MissingPackageError(f"{purpose} needs Qiskit: pip install qiskit")
