"""The best probe when queries to U* are allowed, each doing the work of d − 1 queries to U."""

from jaxqse._core._search import least
from jaxqse.baselines._probe_method import probe_method
from jaxqse.baselines._targets import Target, first_guess, shortfall
from jaxqse.probe._split import MAX_QUERIES, Split, check_size, check_split, conjugate_split


def _split(d: int, n: int) -> Split:
    return check_split(*conjugate_split(*check_size(d, n)))


def _fewest(target: Target, _guess: int) -> int | None:
    d, epsilon, confidence, _ = target
    guess = first_guess(2, epsilon, confidence) + d * (1 / epsilon - 1)
    return least(
        lambda n: shortfall(conjugate_split(d, n), epsilon, confidence), 1, MAX_QUERIES, guess
    )


METHOD = probe_method(
    "with access to U*", "forward+conjugate", _split, optimal=True, noisy=False, state=_fewest
)
