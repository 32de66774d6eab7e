"""Several runs of the paper's protocol into one estimate.

`_combine` takes outcomes of two kinds, and each has its fit and its error bars. Outcomes that are
states go to `_runs_fit` and `_runs_bars`. A circuit's counts, once `_decoded`, go to `_counts_fit`
and `_counts_bars`, which also allow for the faults of a device.
"""
