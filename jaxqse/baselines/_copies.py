"""Plain copies under the best collective measurement: the split L = 0."""

from scipy.special import betaincc

from jaxqse._core._search import first_true
from jaxqse.baselines._probe_method import probe_method
from jaxqse.baselines._targets import Target
from jaxqse.probe._split import Split

_MAX_COPIES = 10**30


def _fewest(target: Target, guess: int) -> int | None:
    def enough(n: int) -> bool:  # s ~ Beta(d − 1, n + 1)
        return bool(betaincc(target.d - 1.0, n + 1.0, target.epsilon**2) <= 1 - target.confidence)

    n = first_true(enough, 1, _MAX_COPIES, round(target.d / target.epsilon**2))
    return n if n < _MAX_COPIES else None


METHOD = probe_method(
    "plain copies", "copies", lambda d, n: Split(d, 0, n), optimal=False, state=_fewest
)
