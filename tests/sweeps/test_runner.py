import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.baselines._registry import METHODS
from jaxqse.sweeps._grid import haar_amplitude
from jaxqse.sweeps._kernels import on_devices

COUNTING = {"methods": "counting", "task": "amplitude"}
SAMPLED = ("mean_infidelity", "standard_error", "median", "quantile_90", "quantile_99")


def test_observed_infidelities_agree_with_the_exact_means():
    exact = ["analytic", "optimal", "copies", "unitary", "conjugate"]
    rows = qse.sweep(3, 24, exact, shots=10**6).rows
    assert [row["method"] for row in rows] == [
        "analytic", "optimal", "copies", "unitary", "conjugate",
    ]  # fmt: skip
    assert rows[1]["expected_infidelity"] == pytest.approx(0.0324441131936132)
    exact_only = rows.pop(3)
    assert [exact_only[name] for name in ("shots", *SAMPLED)] == [0] + [None] * 5
    for row in rows:
        assert row["standard_error"] < 2e-3 * row["expected_infidelity"]
        assert abs(row["mean_infidelity"] - row["expected_infidelity"]) < 4 * row["standard_error"]


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_observed_amplitude_errors_agree_with_the_exact_means(precision):
    options = {"task": "amplitude", "rank": 1, "amplitude": 0.4, "precision": precision}
    rows = qse.sweep(3, 40, "analytic", shots=200_000, **options).rows
    rows += qse.sweep(3, 40, ["counting", "brassard"], shots=10**6, **options).rows
    assert [row["queries_used"] for row in rows] == [40, 40, 39]
    for row in rows:
        expected = row["expected_amplitude_error"]
        assert row["standard_error"] < 2.5e-3 * expected
        assert abs(row["mean_amplitude_error"] - expected) < 3.5 * row["standard_error"]
        assert (row["mean_infidelity"], row["precision"]) == (None, precision)


def test_quantiles_are_the_independently_computed_ones():
    (row,) = qse.sweep(3, 60, shots=4 * 10**6, precision="float32").rows
    assert row["median"] == pytest.approx(0.005385516856511346, rel=2e-3)
    assert row["quantile_95"] == pytest.approx(0.015070840660907936, rel=5e-3)
    assert row["quantile_99"] == pytest.approx(0.05889967907785595, rel=1.5e-2)


def test_the_callers_precision_neither_matters_nor_changes(float32):
    rows = qse.sweep(2, 10).rows
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert rows == qse.sweep(2, 10).rows


def test_a_row_depends_on_its_seed_and_point_but_not_on_the_grid_or_chunk(assert_same_rows):
    rows = qse.sweep([2, 4], [100, 200], shots=5000, **COUNTING).rows
    assert qse.sweep([4, 2], [200, 100, 200], shots=5000, **COUNTING).rows == rows[::-1]
    assert_same_rows(qse.sweep(4, 200, shots=5000, chunk=1, **COUNTING).rows, rows[-1:])
    means = [
        qse.sweep(d, 100, shots=5000, seed=seed, amplitude=0.5, **COUNTING).rows[0]
        for d, seed in [(2, 0), (2, 1), (4, 0)]
    ]
    assert len({row["mean_amplitude_error"] for row in means}) == 3


def test_one_compiled_kernel_serves_every_d_n_and_probe():
    compiled = []

    def listen(event, seconds, **_):
        compiled.append(event.endswith("backend_compile_duration"))

    on_devices.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        qse.sweep(2, [5, 6])  # a lone point has a lighter kernel of its own
        first = sum(compiled)
        qse.sweep([3, 16], 777, ["analytic", "optimal"])
        qse.sweep(5, [9, 3000], ["copies", "conjugate"])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum(compiled) == first > 0


def test_haar_amplitudes_are_those_of_haar_unitaries():
    ours = [haar_amplitude(seed, 5, 2) for seed in range(4000)]
    columns = stats.unitary_group.rvs(5, 4000, random_state=0)[:, :2, -1]
    assert stats.ks_2samp(ours, np.linalg.norm(columns, axis=1)).pvalue > 0.05


def test_a_source_fixes_the_dimension_rank_and_amplitude(tmp_path):
    U = stats.unitary_group.rvs(4, random_state=1)
    np.save(tmp_path / "U.npy", U)
    mask = np.array([True, False, False, True])
    for source, projector, column, label in [
        (tmp_path / "U.npy", "0,3", None, "file:U.npy"),
        (tmp_path / "U.npy", mask, 1, "file:U.npy[1]"),
        (U, np.diag(mask * 1.0), None, "object"),
    ]:
        options = {"source": source, "projector": projector, "column": column}
        (row,) = qse.sweep(None, 10, shots=0, **options, **COUNTING).rows
        assert (row["d"], row["rank"], row["source"]) == (4, 2, label)
        assert row["amplitude"] == pytest.approx(np.linalg.norm(U[mask, column or -1]), rel=1e-11)


def test_a_point_that_cannot_run_is_reported_and_the_rest_go_on(tmp_path):
    out = tmp_path / "a.csv"
    with pytest.warns(UserWarning, match="skipped optimal at d = 2, n = 1000000000: .*limit"):
        result = qse.sweep(2, [4, 10**9, 8], "optimal", shots=0, out=out)
    assert [row["queries"] for row in qse.read_sweep(out)] == [4, 8]
    assert [failure["queries"] for failure in result.failures] == [10**9]
    assert repr(result) == "SweepResult(rows=2, resumed=0, failures=1)"


def test_float32_refuses_an_amplitude_error_below_its_rounding():
    with pytest.warns(UserWarning, match="float32 cannot resolve"):
        result = qse.sweep(2, 10**10, amplitude=0.9, precision="float32", **COUNTING)
    assert not result.rows


def test_a_new_method_is_one_entry_and_its_nans_never_reach_a_row(monkeypatch):
    def constant(key, value, shape):
        return jax.numpy.full(shape, value)

    def predict(d, n):
        return Prediction(1 / n, n, lambda: ErrorSampler(constant, (1 / n if n > 2 else math.nan,)))

    monkeypatch.setitem(METHODS, "oracle", Method("an oracle", "magic", state=predict))
    with pytest.warns(UserWarning, match="came out as nan"):
        (row,) = qse.sweep(2, [2, 4], "oracle").rows
    assert (row["access"], row["mean_infidelity"], row["median"]) == ("magic", 0.25, 0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": 1}, "d must be at least 2"),
        ({"dims": None}, "dims is empty"),
        ({"queries": 2.5}, "queries must be an integer"),
        ({"queries": range(1, 10**12)}, "past the limit"),
        ({"methods": "best"}, "unknown; choose from analytic"),
        ({"methods": "brassard"}, "cannot do the state task"),
        ({"task": "phase"}, "task must be state or amplitude"),
        ({"shots": -1}, "shots must be at least 0"),
        ({"chunk": 0}, "chunk must be at least 1"),
        ({"shots": 10**12, "chunk": 10**12}, "smaller chunk"),
        ({"precision": "half"}, "precision must be"),
        ({"rank": 1}, "amplitude task only"),
        ({"column": 0}, "need a source"),
        ({"source": np.eye(3)}, "has dimension 3"),
        ({"source": np.ones((2, 2))}, "unitary"),
        ({"task": "amplitude", "rank": 2}, "rank must be below every d"),
        ({"task": "amplitude", "amplitude": math.nan}, "from 0 to 1"),
        ({"task": "amplitude", "amplitude": "0.5"}, "real number"),
        ({"task": "amplitude", "source": np.eye(2)}, "needs good states"),
        ({"task": "amplitude", "source": np.eye(2), "projector": "0,1"}, "some but not all"),
        ({"task": "amplitude", "source": np.eye(2), "amplitude": 0.5}, "fix the rank"),
    ],
)
def test_bad_arguments_are_refused_before_the_file_is_made(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        qse.sweep(**{"dims": 2, "queries": 4} | options, out=tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def test_a_grid_of_queries_is_rounded_and_loses_its_repeats():
    rows = qse.sweep(2, np.logspace(0, 1, 8), shots=0).rows
    assert [row["queries"] for row in rows] == [1, 2, 3, 4, 5, 7, 10]
    for bad in (10.5, [10, np.nan], [0.2]):
        with pytest.raises(qse.Refusal, match="queries must be"):
            qse.sweep(2, bad, shots=0)
