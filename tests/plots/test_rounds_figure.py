import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxqse as qse
from tests.sequential import devices


@pytest.mark.parametrize("guessed", [False, True])
def test_the_figure_has_the_radius_that_the_learner_gave_after_each_round(guessed):
    U, rng, seen = np.array([[0.6, 0.8], [0.8, -0.6]]), np.random.default_rng(0), []
    learner = qse.sequential.Learner(qse.sequential.Schedule(2, 5000), U if guessed else None)
    while not learner.done:
        learner.tell(devices.counts(learner.ask(), U, rng))
        estimate = learner.estimate()
        seen.append((estimate.queries, float(estimate.radius(0.9))))
    run, copies = qse.plot_rounds(estimate, Figure().subplots(2), confidence=0.9)[0].lines
    np.testing.assert_allclose(run.get_xydata(), seen)
    n, radius = copies.get_data()
    np.testing.assert_allclose((1 - radius**2) ** (n + 1), 0.1)
    with pytest.raises(qse.Refusal, match="got Learner"):
        qse.plot_rounds(learner)
