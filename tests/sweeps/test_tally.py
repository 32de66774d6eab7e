import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.baselines._method import BLOCK, ErrorSampler
from jaxqse.sweeps import _executor
from jaxqse.sweeps._kernels import BINS, Tally, counter, runs

KEY = jax.random.key(3)
COUNTERS = [jax.jit(counter(accelerator)) for accelerator in (False, True)]


def skewed(key, floor, scale, shape):
    return floor + scale * jax.random.uniform(key, shape) ** 6


def tally_of(sampler, shots, chunk, share=(0, 1)):
    executor = _executor.Executor(chunk)
    executor.add(0, np.asarray(jax.random.key_data(KEY)), sampler, shots, share)
    return executor.finish()[0]


def all_draws(shots, *parameters):
    keys = [jax.random.fold_in(KEY, b) for b in range(-(-shots // BLOCK))]
    return np.concatenate([skewed(key, *parameters, (BLOCK,)) for key in keys])[:shots]


@given(st.integers(2, 6000), st.sampled_from([1, 2 * BLOCK]), st.integers(1, 7), st.integers(0, 12))
def test_any_chunks_and_shares_summarise_the_same_draws(shots, chunk, processes, decades):
    parameters = (10.0**-decades / 1000, 10.0**-decades / 2)
    sampler = ErrorSampler(skewed, parameters)
    parts = [tally_of(sampler, shots, chunk, (i, processes)) for i in range(processes)]
    tally, draws = Tally.merge([part.pack() for part in parts]), all_draws(shots, *parameters)
    assert tally.moments[0] == tally.counts.sum() == shots
    assert tally.summary().mean == pytest.approx(draws.mean(), rel=1e-12, abs=0)
    assert tally.summary().standard_error == pytest.approx(
        draws.std(ddof=1) / shots**0.5, rel=1e-12, abs=0
    )
    exact = np.sort(draws)[[-(-percent * shots // 100) - 1 for percent in (50, 90, 95, 99)]]
    np.testing.assert_allclose(tally.summary().quantiles, exact, rtol=1.2e-4)


def test_emptying_the_device_counters_loses_nothing(monkeypatch):
    sampler = ErrorSampler(skewed, (0.0, 1.0))
    whole = tally_of(sampler, 20_000, 2 * BLOCK)
    monkeypatch.setattr(_executor, "_SHOTS_PER_PIECE", 5 * BLOCK)
    flushed = tally_of(sampler, 20_000, 2 * BLOCK)
    assert flushed.pack()[1:] == whole.pack()[1:]
    assert flushed.moments == pytest.approx(whole.moments, rel=1e-13)


@pytest.mark.parametrize("value", [0.0, 0.3, 1.0])
def test_a_constant_error_has_no_spread(value):
    tally = tally_of(ErrorSampler(skewed, (value, 0.0)), 5000, 2 * BLOCK)
    assert tally.summary().standard_error < 1e-15
    assert tally.summary().quantiles == pytest.approx([value] * 4, rel=1e-4, abs=0)


def test_one_shot_has_no_standard_error():
    assert tally_of(ErrorSampler(skewed, (0.0, 1.0)), 1, 1).summary().standard_error is None


@given(st.lists(st.sampled_from([0, 1, 77, BINS - 1, BINS]), min_size=12, max_size=12))
def test_an_accelerator_counts_the_same_with_one_update_for_each_bin(bins):
    bins, empty = np.array(bins, np.int32), np.zeros(BINS, np.int32)
    expected = np.bincount(bins, minlength=BINS + 1)[:BINS]
    for add in COUNTERS:
        np.testing.assert_array_equal(add(empty[None], bins[None])[0], expected)
    assert len(set(jax.jit(runs)(bins)[0].tolist())) == len(bins)
