"""The paper's probe."""

from jaxqse.baselines._probe_method import probe_method
from jaxqse.probe._split import paper_split

METHOD = probe_method("the paper's probe", "forward", paper_split, optimal=False)
