"""Plain copies under the best collective measurement: the split L = 0."""

from jaxqse.baselines._probe_method import probe_method
from jaxqse.probe._split import Split

METHOD = probe_method("plain copies", "copies", lambda d, n: Split(d, 0, n), optimal=False)
