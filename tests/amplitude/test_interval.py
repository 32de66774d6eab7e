import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jaxqse as qse
from jaxqse.amplitude import _interval as _amplitude_interval
from jaxqse.amplitude._interval import angle_bounds, belt
from jaxqse.amplitude._law import AmplitudeLaw
from jaxqse.amplitude._net import sobol_points

ANGLES = jnp.array([0.0, 0.4, 1.5])


@pytest.mark.parametrize(("d", "rank"), [(2, 1), (50, 7), (2**20, 2**19)])
def test_the_high_edge_at_amplitude_zero_spends_most_of_its_tail_and_no_more(d, rank):
    """With plain copies and amplitude 0, the weight on the projector has a Beta law."""
    n = 1000 * d
    edges = belt(AmplitudeLaw(qse.error_distribution(qse.Probe(d, 0, n, [1])), d, rank), 0.025)
    crossed = stats.beta(rank, n + d - rank).sf(np.sin(edges.high[0]) ** 2)
    assert 0.9 * 0.025 < crossed < 0.025


def test_a_belt_is_found_once_for_each_law_rank_and_confidence(monkeypatch):
    found = []
    monkeypatch.setattr(_amplitude_interval, "belt", lambda *x: found.append(0) or belt(*x))
    cases = [([1, 2], 1, 0.1), ([2, 1], 1, 0.1), ([1, 2], 2, 0.1), ([1, 2], 1, 0.2)]
    bounds = [
        np.array(angle_bounds(qse.error_distribution(qse.Probe(3, 1, 77, f)), rank, ANGLES, tail))
        for f, rank, tail in cases * 2
    ]
    assert len(found) == len({bound.tobytes() for bound in bounds}) == 4
    np.testing.assert_array_equal(bounds[:4], bounds[4:])


@pytest.mark.parametrize("points", [2, 2**14])
def test_the_net_is_sobols(points):
    assert (qmc.Sobol(3, scramble=False).random(points) == sobol_points(points).T).all()
