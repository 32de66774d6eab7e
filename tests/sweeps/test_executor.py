"""Many points in one call give the rows that each gives alone."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.baselines._registry import METHODS
from jaxqse.sweeps import _executor, _runner
from jaxqse.sweeps._executor import Executor, blocks_in_flight


def powers(power, key, scale, shape):
    if power > 3:
        raise ValueError("a bug")
    if power == 3:
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
    return scale * jax.random.uniform(key, shape) ** power


@pytest.fixture
def heavy(monkeypatch):
    """A method with no exact mean, whose kernel and memory depend on d."""

    def predict(d, n):
        sampler = ErrorSampler(powers, (1 / n,), (d % 10,), block=8, bytes_per_shot=1e3 * d)
        return Prediction(None, n, lambda: sampler)

    monkeypatch.setitem(METHODS, "heavy", Method("heavy", "forward", state=predict))


@given(st.integers(17, 24), st.integers(1, 14), st.booleans())
def test_a_call_summarises_each_points_own_draws(shots, points, cpu):
    executor = Executor(6 * 24)  # so that an accelerator has 6 slots, and a CPU time for 5
    with mock.patch.object(_executor, "on_cpu", return_value=cpu):
        for i in range(points):
            sampler = ErrorSampler(powers, (1 / (i + 1),), (2,), 8, seconds_per_shot=2e-3)
            executor.add(i, np.array([7, i], np.uint32), sampler, shots)
        found = {i: tally.summary() for i, tally in executor.finish().items()}
    assert sorted(found) == list(range(points))
    for i, (mean, standard_error, quantiles) in found.items():
        keys = [jax.random.fold_in(np.array([7, i], np.uint32), b) for b in range(3)]
        draws = np.concatenate([jax.random.uniform(key, (8,)) for key in keys])[:shots]
        draws = draws**2 / (i + 1)
        assert mean == pytest.approx(draws.mean(), rel=1e-12)
        assert standard_error == pytest.approx(draws.std(ddof=1) / shots**0.5, rel=1e-12)
        exact = np.quantile(draws, [0.5, 0.9, 0.95, 0.99], method="inverted_cdf")
        np.testing.assert_allclose(quantiles, exact, rtol=1.2e-4)


def test_points_of_every_dimension_and_probe_share_one_call(monkeypatch):
    calls, launch = [], _executor.launch
    monkeypatch.setattr(_runner, "ROUND_SECONDS", 1e9)
    monkeypatch.setattr(_executor, "launch", lambda *x: calls.append(len(x[1])) or launch(*x))
    qse.sweep([2, 5], [12, 300], ["analytic", "optimal", "copies", "conjugate"], shots=1500)
    assert calls == [16]


def test_a_method_without_an_exact_mean_is_saved_and_resumed(heavy, tmp_path, assert_same_rows):
    rows = qse.sweep(2, [1, 2], "heavy", shots=20, out=tmp_path / "a.csv").rows
    assert [row["expected_infidelity"] for row in rows] == [None, None]
    assert qse.read_sweep(tmp_path / "a.csv") == rows
    assert qse.sweep(2, [1, 2], "heavy", shots=20, out=tmp_path / "a.csv").resumed == 2
    assert_same_rows(qse.sweep(2, [1, 2], "heavy", shots=20, chunk=1).rows, rows)
    with pytest.warns(UserWarning, match="needs shots"):
        assert not qse.sweep(2, 1, "heavy", shots=0).rows


def test_a_failed_call_or_a_block_past_the_memory_limit_costs_only_its_own_points(heavy):
    with pytest.warns(UserWarning, match="skipped heavy"):
        result = qse.sweep([3, 2, 10**7 + 2], [1, 2], "heavy", shots=20)
    assert [row["d"] for row in result.rows] == [2, 2]
    reasons = [failure["error"] for failure in result.failures]
    assert ["out of memory" in reason for reason in reasons] == [True, True, False, False]
    assert "use a smaller d" in reasons[-1]
    with pytest.raises(ValueError, match="a bug"):
        qse.sweep(4, 1, "heavy", shots=20)


@pytest.mark.parametrize("bug", [ValueError, ZeroDivisionError, NotImplementedError])
def test_a_bug_in_a_method_is_not_taken_for_a_point_that_cannot_run(bug, monkeypatch):
    monkeypatch.setitem(METHODS, "buggy", Method("buggy", "forward", mock.Mock(side_effect=bug)))
    with pytest.raises(bug):
        qse.sweep(2, 1, "buggy")


def test_slow_or_large_shots_come_fewer_at_a_time():
    light = ErrorSampler(powers, (), block=8)
    assert blocks_in_flight(light, 8000) == 1000
    assert blocks_in_flight(light._replace(bytes_per_shot=100 * light.bytes_per_shot), 8000) == 10
    assert blocks_in_flight(light._replace(seconds_per_shot=1.0), 8000) == 1


def test_processes_that_divide_the_points_write_the_file_of_one(heavy, tmp_path, monkeypatch):
    grid = {"dims": 2, "queries": range(1, 12), "methods": "heavy", "shots": 20}
    rows = qse.sweep(**grid, out=tmp_path / "one.csv").rows
    parts, barrier, own = [None] * 4, threading.Barrier(3, timeout=60), threading.local()

    class Threads(_runner.Team):
        def __init__(self):
            self.index, self.size = own.index, 3

        def decide(self, part, combine):
            if self.index == 0 and isinstance(part[0], tuple):
                part = part[:1]  # the first is slow, so the others run ahead
            parts[self.index] = json.loads(json.dumps(part))
            barrier.wait()
            if self.index == 0:
                parts[3] = json.dumps(combine(parts[:3]))
            barrier.wait()
            return json.loads(parts[3])

    def process(index):
        own.index = index
        return qse.sweep(**grid, out=tmp_path / "three.csv").rows

    monkeypatch.setattr(_runner, "Team", Threads)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(process, range(3))) == [rows] * 3
    assert (tmp_path / "three.csv").read_bytes() == (tmp_path / "one.csv").read_bytes()
