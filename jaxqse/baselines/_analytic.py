"""The paper's probe."""

from collections.abc import Callable
from functools import cache, partial

from jaxqse._core._search import least
from jaxqse.baselines._probe_method import probe_method
from jaxqse.baselines._targets import AmplitudeJudge, Target, excess
from jaxqse.law._law import tail_probability
from jaxqse.probe._coefficients import analytic_coefficients
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import MAX_QUERIES, paper_split

MAX_ANALYTIC_L = 400_000  # the search builds some twenty laws, of about a second each at this size


def analytic_failure(d: int, n: int, epsilon: float) -> float:
    """Pr[s > ε²] for the paper's probe."""
    split = paper_split(d, n)
    return tail_probability(split, analytic_coefficients(split), epsilon**2)


def analytic_queries(d: int, cost: Callable[[int], float], guess: float) -> int | None:
    """The least n at which a cost of the paper's probe is at most 0.

    It is not monotone in n: it can jump up where L steps, every 2d queries. So we find the first
    run of 2d whose last member is enough, and then search within that run.
    """
    cost = cache(cost)
    longest = min(MAX_ANALYTIC_L, MAX_QUERIES // (2 * d) - 1)
    if guess > 2 * d * (longest + 1):
        return None
    L = least(lambda L: cost(2 * d * L + 2 * d - 1), 0, longest, guess / (2 * d))
    if L is None:
        return None
    return least(cost, max(2 * d * L, 1), 2 * d * L + 2 * d - 1, 2 * d * L + 2 * d - 1)


def _for_state(target: Target, guess: int) -> int | None:
    d, epsilon, confidence, _ = target
    return analytic_queries(d, lambda n: excess(analytic_failure(d, n, epsilon), confidence), guess)


def _for_amplitude(target: Target, guess: int) -> int | None:
    judge, search = (
        AmplitudeJudge(target, heavy=True),
        partial(analytic_queries, target.d, guess=guess),
    )
    return judge.fewest(search, partial(Probe.analytic, target.d), target.epsilon)


METHOD = probe_method(
    "the paper's probe",
    "forward",
    paper_split,
    optimal=False,
    state=_for_state,
    amplitude=_for_amplitude,
)
