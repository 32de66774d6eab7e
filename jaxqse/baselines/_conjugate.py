"""The best probe when queries to U* are allowed, each doing the work of d − 1 queries to U."""

from jaxqse.baselines._probe_method import probe_method
from jaxqse.probe._split import Split, check_size, check_split, conjugate_split


def _split(d: int, n: int) -> Split:
    return check_split(*conjugate_split(*check_size(d, n)))


METHOD = probe_method("with access to U*", "forward+conjugate", _split, optimal=True, noisy=False)
