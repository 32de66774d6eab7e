"""The kinds of probe whose coefficients follow from a formula, and whose law is quick to find."""

import math
from typing import Literal, NamedTuple

import numpy as np

from jaxqse.probe._coefficients import analytic_coefficients, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients, fitted_radius
from jaxqse.probe._split import Split

_PLANNED_ACCURACY = 1e-11  # a planned f is an iteration's result, and repeats only this closely


class Kind(NamedTuple):
    """The paper's probe, that of least mean infidelity, or one planned for a trace distance ε."""

    name: Literal["analytic", "optimal", "planned"]
    epsilon: float = 0.0

    def coefficients(self, split: Split) -> np.ndarray:
        """The unit f of this kind on a split, in float64."""
        if self.name == "planned":
            return confident_coefficients(split, self.epsilon)
        return lowest_mode(split)[1] if self.name == "optimal" else analytic_coefficients(split)


ANALYTIC, OPTIMAL = Kind("analytic"), Kind("optimal")


def recognised(split: Split, f: np.ndarray) -> Kind | None:
    """The kind of coefficients that come as bare numbers, as from a file, if they have one."""
    rounding, f = 4 * float(np.finfo(f.dtype).eps), f.astype(np.float64)
    for kind in (ANALYTIC, OPTIMAL):
        if np.linalg.norm(f - kind.coefficients(split)) <= rounding:
            return kind
    square, _ = fitted_radius(split, f / np.linalg.norm(f))
    if 0 < square < 1:
        kind = Kind("planned", math.sqrt(square))
        if np.linalg.norm(f - kind.coefficients(split)) <= max(rounding, _PLANNED_ACCURACY):
            return kind
    return None
