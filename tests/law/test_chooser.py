import gc
import tracemalloc
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxqse as qse
from jaxqse._core import _cache
from jaxqse.inference._runs_bars import limiting_mean, model_of
from jaxqse.law import _chooser
from jaxqse.probe import _probe
from jaxqse.probe._kind import ANALYTIC, OPTIMAL, recognised
from jaxqse.probe._probe import kind_of

MAKERS = {
    "analytic": lambda: qse.Probe.analytic(2, 33_000),
    "optimal": lambda: qse.Probe.optimal(2, 33_000),
    "planned": lambda: qse.plan(2, 1e-4, 0.95).probe,
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_made_probe_says_its_kind_and_a_loaded_one_is_recognised_once(
    name, tmp_path, monkeypatch
):
    looks = []
    monkeypatch.setattr(_probe, "recognised", lambda *x: looks.append(0) or recognised(*x))
    probe = MAKERS[name]()
    assert (kind_of(probe).name, len(looks)) == (name, 0)
    probe.save(tmp_path / "probe.json")
    loaded = qse.Probe.load(tmp_path / "probe.json")
    assert (kind_of(loaded).name, len(looks)) == (name, 1)
    assert kind_of(loaded).epsilon == pytest.approx(kind_of(probe).epsilon, rel=1e-9)
    assert len(looks) == 1


@pytest.mark.parametrize("name", MAKERS)
def test_a_long_probe_with_a_kind_is_not_summed_everywhere(name, monkeypatch):
    _cache.clear_cache()
    monkeypatch.delattr(_chooser, "series_samples")
    probe = MAKERS[name]()
    np.testing.assert_allclose(qse.error_distribution(probe).mean(), probe.infidelity(), rtol=1e-8)


def test_a_kind_is_no_part_of_the_tree_and_does_not_pass_to_new_coefficients():
    analytic, optimal = qse.Probe.analytic(3, 60), qse.Probe.optimal(3, 60, L=10)
    assert (kind_of(analytic), kind_of(optimal)) == (ANALYTIC, OPTIMAL)
    assert jax.tree.structure(analytic) == jax.tree.structure(optimal)
    flat = qse.Probe(*analytic.split, np.ones(11)).coefficients
    assert kind_of(eqx.tree_at(lambda probe: probe.coefficients, analytic, flat)) is None


def test_equal_probes_share_a_table_which_outlives_their_arrays():
    first = qse.Probe.analytic(3, 60)
    law = qse.error_distribution(first)
    draws = np.array(law.sample(jax.random.key(0), 3))
    for array in (law.knots, law.conclusive, first.coefficients):
        array.delete()
    again = qse.error_distribution(qse.Probe.analytic(3, 60))
    assert again.table is law.table
    np.testing.assert_array_equal(again.sample(jax.random.key(0), 3), draws)


def test_memory_stays_level_over_many_probes(monkeypatch):
    """`benchmarks/law_memory.py` in small: each probe's tables take some 200 kB."""
    _cache.clear_cache()
    monkeypatch.setattr(_cache, "CACHE_BYTES", 500_000)

    def held_after(queries):
        for n in queries:
            probe = qse.Probe.analytic(2, n)
            limiting_mean(model_of(probe, 0.0), 200)
        coefficients = weakref.ref(probe.coefficients)
        del probe
        gc.collect()
        assert coefficients() is None
        return tracemalloc.get_traced_memory()[0]

    held_after([3999])  # compiles
    tracemalloc.start()
    try:
        full, later = held_after(range(4000, 4005)), held_after(range(4005, 4020))
    finally:
        tracemalloc.stop()
    assert 200_000 < full < 800_000
    assert later < 800_000
