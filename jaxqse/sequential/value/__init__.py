"""One amplitude or expectation value: the sequential protocol, with a last stage of its own.

With V the estimate of U, the value of O depends to first order on one angle θ: that by which V†U
turns |0> within one *plane*. So a run leaves the state's rounds early, and spends the rest of its
queries on θ. docs/theory/one-number.md has the argument. In the order of reading:

    _quantity   what is wanted, and the plane that it picks out
    _phase      the last stage's rounds, and the posterior that follows θ through them
    _powers     a budget of queries, as such rounds
    _endings    where a run may leave the state's rounds, and which way it takes
    _runs       the last stage in `simulate`'s kernel
    _readings   the last stage on real counts: its circuits, and what they gave
    _interval   its error bars, and its tests of fit
    _reach      the error and the error bar that a schedule is predicted to give
"""
