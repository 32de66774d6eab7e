"""When a test of fit raises an alarm, and how the user hears of it."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, xlogy

FALSE_ALARMS = 1e-3  # how often outcomes that follow the model may be said not to
MISFIT = "the model does not fit"  # how every such warning starts


def deviance(counts: ArrayLike, expected: ArrayLike) -> np.ndarray:
    """Twice the log likelihood ratio of counts against their fitted means, on the last axis.

    Where the model is right and the means are not small, it follows a chi-square law.
    """
    counts, expected = np.asarray(counts, float), np.maximum(expected, 1e-200)
    return 2 * (xlogy(counts, counts / expected) - counts + expected).sum(-1)


def alarm_level(freedom: ArrayLike, tests: int = 1) -> np.ndarray:
    """The value past which a chi-square of so many degrees of freedom raises an alarm.

    So many `tests` share the rate of false alarms. With no freedom left, nothing can be tested.
    """
    freedom = np.asarray(freedom, float)
    return np.where(freedom > 0, chdtri(np.maximum(freedom, 1e-9), FALSE_ALARMS / tests), np.inf)


def warn_of(misfits: Sequence[str], stacklevel: int = 2) -> None:
    """Warn, if there is any misfit. `stacklevel` is as the caller would give `warnings.warn`."""
    if misfits:
        warnings.warn(f"{MISFIT}: {'; '.join(misfits)}", stacklevel=stacklevel + 1)
