"""The protocols that sweeps, plots and plans compare: the paper's, and the others of its Table 1.

To add one, write `_NAME.py` with a `METHOD`, and add NAME below. The command line's help reads this
list, so this file imports nothing.
"""

NAMES = (
    "analytic", "optimal", "copies", "unitary", "conjugate", "counting", "brassard", "bootstrap",
    "gradient",
)  # fmt: skip
