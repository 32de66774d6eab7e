"""The protocols that sweeps, plots and plans compare: the paper's, and the others of its Table 1.

To add one, list it in the `METHODS` of a module here, and name that module below. For plans to
compare with it, see planning/_alternatives.py. The command line's help reads this table, so it
imports nothing.
"""

MODULES = {
    "analytic": "_probes", "optimal": "_probes", "copies": "_probes", "unitary": "_unitary",
    "conjugate": "_probes", "counting": "_discrete", "brassard": "_discrete",
    "bootstrap": "_bootstrap", "gradient": "_gradient", "sequential": "_sequential",
}  # fmt: skip
