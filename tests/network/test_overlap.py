import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxqse as qse
from jaxqse._core._devices import map_blocks
from jaxqse.network import _overlap, contraction_cost, per_query_likelihood
from tests.network import brute


def near_and_far(U, n):
    """Four outcomes within a few widths of the peak, and four from the Haar measure."""
    A = brute.unitaries(1, len(U), 4) * np.array([0, 0.5, 1, 3])[:, None, None] / n
    return np.concatenate([U @ expm(A - A.conj().mT), brute.unitaries(2, len(U), 4)])


@pytest.mark.optimised
@pytest.mark.parametrize(("d", "n"), [(2, 512), (3, 60), (4, 32), (6, 13)])
def test_network_and_jacobi_engines_agree(d, n):
    U, probe = brute.unitaries(0, d), qse.Probe.analytic(d, n)
    V = near_and_far(U, n)
    for p in (probe, brute.signed(d, probe.L, probe.N)):
        ours, expected = (np.asarray(qse.likelihood(p, U, V, e)) for e in ("network", "jacobi"))
        assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)  # the likelihood's mean is 1


@pytest.mark.parametrize("split", [(2, 3, 4), (3, 2, 3), (4, 1, 3), (3, 0, 3)])
def test_the_overlap_has_the_phase_of_the_brute_force_one(split):
    probe, d = brute.signed(*split), split[0]
    # Where the corner is 0 or of size 1, the gate's real rotation does not fix its phases.
    phases = np.diag(np.exp(1j * np.arange(1, d + 1)))
    W = np.stack([brute.unitaries(0, d, 2), [phases, phases[::-1]]])
    ket, eta = brute.states(probe)
    mantissa, log_scale = jax.device_get(_overlap.overlap(probe, jax.device_put(W)))
    expected = [[eta @ brute.apply([gate] * probe.queries, ket) for gate in row] for row in W]
    assert_allclose(mantissa * np.exp(log_scale), expected, atol=1e-12)


@pytest.mark.parametrize("split", [(2, 3, 4), (3, 2, 3), (5, 1, 2), (3, 0, 3)])
def test_a_different_unitary_on_each_query_matches_brute_force(split):
    probe, d = brute.signed(*split), split[0]
    queries, V = brute.unitaries(0, d, 2, 1, probe.queries), brute.unitaries(1, d, 3)
    ket, eta = brute.states(probe)
    expected = [[abs(eta @ brute.apply(v.conj().T @ q[0], ket)) ** 2 for v in V] for q in queries]
    assert_allclose(per_query_likelihood(probe, queries, V), expected, rtol=1e-9)
    assert_allclose(per_query_likelihood(probe, queries, V, log=True), np.log(expected), atol=1e-9)


def test_jit_vmap_and_grad_match_the_jacobi_engine():
    V = brute.unitaries(0, 2)

    def density(f, angle, engine):
        U = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        probe = qse.Probe(2, 2, 5, f)
        if engine == "per query":
            return per_query_likelihood(probe, jnp.stack([U] * 7), V)
        return qse.likelihood(probe, U, V, engine)

    both = jax.jit(jax.vmap(jax.value_and_grad(density, (0, 1)), (0, 0, None)), static_argnums=2)
    f, angles = np.array([[1.0, -2, 3], [2, 1, 1]]), np.array([0.3, 2.0])
    expected = jax.tree.leaves(both(f, angles, "jacobi"))
    for engine in ("network", "per query"):
        for a, b in zip(jax.tree.leaves(both(f, angles, engine)), expected, strict=True):
            assert_allclose(a, b, rtol=1e-9, err_msg=engine)


def test_the_curvature_at_the_peak_matches_the_jacobi_engine():
    def slope_in_f(angle, engine):
        U = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        f = jnp.array([1.0, 2])
        return jax.grad(lambda f: qse.likelihood(qse.Probe(2, 1, 2, f), U, np.eye(2), engine))(f)

    curvature = jax.jit(jax.jacfwd(jax.jacfwd(slope_in_f)), static_argnums=1)
    expected = curvature(0.0, "jacobi")
    assert abs(expected).min() > 0.1
    assert_allclose(curvature(0.0, "network"), expected, rtol=1e-9)


def test_float32_survives_a_chain_whose_product_underflows():
    probe, V = qse.Probe(3, 0, 400, [1]), brute.unitaries(0, 3, 8)
    expected = np.log(401 * 402 / 2) + 800 * np.log(abs(V[:, -1, -1]))
    ours = qse.log_likelihood(probe, np.eye(3, dtype="F"), V.astype("F"), "network")
    assert ours.dtype == jnp.float32
    assert expected.min() < -400
    assert_allclose(ours, expected, rtol=1e-5)


def test_float32_is_accurate_near_the_peak():
    V = near_and_far(np.eye(2), 64)
    expected = np.asarray(qse.likelihood(qse.Probe.analytic(2, 64), np.eye(2), V))
    with jax.enable_x64(False):
        ours = per_query_likelihood(qse.Probe.analytic(2, 64), [np.eye(2)] * 64, V)
        equal = qse.likelihood(qse.Probe.analytic(2, 64), np.eye(2), V, "network")
    assert ours.dtype == equal.dtype == jnp.float32
    assert_allclose([ours, equal], [expected] * 2, rtol=1e-4, atol=1e-4)


def test_chunks_that_do_not_divide_the_batch_keep_its_order():
    doubled = jax.jit(lambda batch: map_blocks(lambda x: 2 * x, batch, 3))
    assert doubled(np.arange(7)).tolist() == list(range(0, 14, 2))


def test_an_empty_batch_gives_an_empty_result():
    empty = np.zeros((0, 2, 2))
    assert qse.likelihood(qse.Probe.analytic(2, 4), np.eye(2), empty, "network").shape == (0,)


def test_the_program_does_not_grow_with_the_number_of_sites():
    W = jax.ShapeDtypeStruct((8, 2, 2), complex)
    short, long = (
        jax.jit(_overlap.overlap).lower(qse.Probe(2, 4, N, np.ones(5)), W).as_text().count("\n")
        for N in (5000, 500_000)  # both long enough to take two sites a turn
    )
    assert long == short < 2000


def test_the_stated_memory_bounds_what_the_compiler_plans():
    probe, W = qse.Probe.analytic(3, 24), jax.ShapeDtypeStruct((64, 3, 3), complex)
    plan = jax.jit(_overlap.overlap).lower(probe, W).compile().memory_analysis()
    cost = contraction_cost(probe, 64)
    assert plan.temp_size_in_bytes < cost.peak_bytes < 6 * plan.temp_size_in_bytes
    assert cost.bond_dimension == 15
    assert cost.flops == 64 * contraction_cost(probe).flops
    assert contraction_cost(probe, 64, per_query=True).flops > cost.flops


@pytest.mark.parametrize(("d", "n"), [(4, 400), (8, 4000), (200, 10**6)])
def test_a_network_too_large_is_refused_with_its_size_and_the_engine_to_use(d, n):
    with pytest.raises(ValueError, match=r'network .* needs .* GB.*engine="jacobi"'):
        qse.likelihood(qse.Probe.analytic(d, n), np.eye(d), np.eye(d), "network")


def test_a_chain_too_long_is_refused_even_if_its_bonds_are_small():
    with pytest.raises(ValueError, match='engine="jacobi"'):
        qse.likelihood(qse.Probe(2, 0, 10**11, [1]), np.eye(2), np.eye(2), "network")


def test_wrong_queries_are_refused():
    probe, eye = qse.Probe.analytic(2, 4), np.eye(2)
    with pytest.raises(ValueError, match=r"unitaries must have shape \(\.\.\., 4, 2, 2\)"):
        per_query_likelihood(probe, [eye] * 3, eye)
    with pytest.raises(ValueError, match="not unitary"):
        per_query_likelihood(probe, [2 * eye] * 4, eye)
    with pytest.raises(ValueError, match="do not broadcast"):
        per_query_likelihood(probe, [[eye] * 4] * 2, [eye] * 3)
