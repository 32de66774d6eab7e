"""The protocols that sweeps, plots and plans compare: the paper's, and the others of its Table 1.

To add one, write `_NAME.py` with a `METHOD`, and add NAME below. For plans to compare with it,
see planning/_alternatives.py. The command line's help reads this list, so it imports nothing.
"""

NAMES = (
    "analytic", "optimal", "copies", "unitary", "conjugate", "counting", "brassard", "bootstrap",
    "gradient", "sequential",
)  # fmt: skip
