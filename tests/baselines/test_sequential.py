import numpy as np
import pytest

import jaxqse as qse


@pytest.mark.slow
def test_a_noisy_row_has_the_errors_that_its_schedule_predicts():
    noise = "depolarizing:0.01"
    (row,) = qse.sweep(2, 200_000, "sequential", shots=2000, noise=noise).rows
    schedule = qse.sequential.Schedule(2, 200_000, noise)
    assert (row["queries_used"], row["conclusive"]) == (schedule.queries, 1)
    assert (row["expected_infidelity"], row["variant"]) == (None, "amplified")
    assert row["mean_infidelity"] == pytest.approx(schedule.infidelity(), rel=0.15)
    assert row["quantile_90"] == pytest.approx(schedule.radius(0.9) ** 2, rel=0.15)


@pytest.mark.parametrize(
    ("d", "n", "options", "reason"),
    [
        (257, 10**6, {}, "256"),
        (2, 10**9, {"precision": "float32"}, "float32 cannot"),
        (2, 1000, {"source": np.eye(2), "noise": "dephasing:0.1"}, "depends on U"),
    ],
)
def test_a_point_that_it_cannot_serve_is_reported(d, n, options, reason):
    with pytest.warns(UserWarning, match=reason):
        assert not qse.sweep(d, n, "sequential", **options).rows
