"""What plain copies need under depolarizing noise."""

import math

from jaxqse.baselines._registry import METHODS
from jaxqse.baselines._targets import Target


def fewest_noisy_copies(target: Target, p: float) -> int | None:
    """Under the best collective measurement, to first order in 1/n; None past the search's limit.

    The mean infidelity of n noisy copies tends to (d−1)(1 − p + p/d) / (n (1−p)²). So each is worth
    (1−p)² / (1 − p + p/d) of a clean one.
    """
    clean = METHODS["copies"].fewest["state"](target, 1)
    return None if clean is None else math.ceil(clean * (1 - p + p / target.d) / (1 - p) ** 2)
