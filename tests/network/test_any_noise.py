"""Each kind of noise, and a truncated state, against the whole density matrix."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import sici

import jaxqse as qse
from jaxqse.network._sampled import rests_on_few
from tests.network import brute
from tests.network.test_performance import errors, figures
from tests.network.test_trajectories import assert_mean

KEY = jax.random.key(0)
KINDS = ["channel", "list", "function", "drift", "crosstalk", "state"]
slow = pytest.mark.slow


@cache
def case(kind, split):
    """The probe, U, our arguments, and the density matrix that they should give."""
    d, probe = split[0], qse.Probe.optimal(split[0], qse.Split(*split).queries, split[1])
    n, U, ket, state = probe.queries, brute.unitaries(0, d), brute.states(probe)[0], None
    if "state" in kind:  # near the probe, but complex and with no equal Schmidt values
        ket = ket + 0.3 * np.random.default_rng(0).normal(size=(d**n, 2)) @ [1, 1j] / d ** (n / 2)
        state, ket = (
            qse.MatrixProductState.from_vector(ket, d).truncate(3),
            brute.truncated(ket, d, 3),
        )
    rho = brute.pure(ket, U)
    if "crosstalk" in kind:
        pair = brute.lopsided(d * d, strength=0.1)
        noise, rho = qse.Channel.crosstalk(pair), brute.after_channels(rho, [pair] * (n - 1), d)
    elif kind in ("function", "drift"):
        if kind == "drift":
            slopes, chances = np.polynomial.hermite_e.hermegauss(16)
            G = np.diag(np.arange(d) - (d - 1) / 2)
            runs = np.array([[expm(-0.04j * r * j * G) for j in range(n)] for r in slopes])
            noise = qse.Channel.drift(d, 0.04)
        else:
            turns = [[brute.lopsided(d, 9 * k + j, 0.3)[0] for j in range(n)] for k in range(2)]
            runs, chances = np.array(turns) / 0.7**0.5, np.ones(2)

            def noise(key):
                return jnp.asarray(runs)[jax.random.randint(key, (), 0, 2)]

        kets = np.array([brute.apply(run @ U, ket) for run in runs])
        rho = (kets.T * chances / chances.sum()) @ kets.conj()
    else:
        channels = [brute.lopsided(d, 1 + j * (kind == "list"), 0.1) for j in range(n)]
        noise = channels[0]
        if kind == "list":
            channels[1] = qse.network.dephasing(d, 0.3)
            noise = [channels[0], "dephasing:0.3", *channels[2:]]
        rho = brute.after_channels(rho, channels)
    return probe, U, {"noise": noise, "state": state}, rho


def cases(quick, *splits):
    return [
        pytest.param(kind, split, marks=[] if (kind, split) in quick else [slow])
        for split, kinds in splits
        for kind in kinds
    ]


@pytest.mark.parametrize(
    ("kind", "split"),
    cases(
        [("function", (2, 2, 4)), ("state and crosstalk", (2, 2, 4))],
        ((2, 2, 4), ["function", "state and crosstalk"]),
        ((2, 4, 6), KINDS),
        ((3, 1, 2), ["list"]),
    ),
)
def test_the_sampled_means_are_the_density_matrixs_to_one_percent(kind, split):
    probe, U, options, rho = case(kind, split)
    expected = np.array(brute.figures_of(probe, rho, U))
    samples = 512 if split == (2, 2, 4) else 2048
    result = qse.noisy_performance(probe, U=U, key=KEY, samples=samples, **options)
    assert (abs(figures(result) - expected) < 3.5 * errors(result)).all()
    assert (errors(result) < 0.01 * expected).all()
    assert result.discarded == (options["state"].discarded if "state" in kind else 0)


@pytest.mark.parametrize("split", [(2, 2, 4), (3, 1, 2), pytest.param((3, 2, 2), marks=slow)])
def test_a_channel_for_each_query_is_exact(split):
    probe, U, options, rho = case("list", split)
    result = qse.noisy_performance(probe, options["noise"], U)
    assert_allclose(figures(result), brute.figures_of(probe, rho, U), rtol=1e-10)


@slow
@pytest.mark.parametrize("kind", ["channel", "drift"])
def test_results_are_within_their_error_bars_as_often_as_they_should_be(kind):
    probe, U, options, rho = case(kind, (2, 2, 4))
    expected = np.array(brute.figures_of(probe, rho, U))
    run = jax.jit(lambda key: qse.noisy_performance(probe, U=U, key=key, samples=32, **options))
    runs = jax.lax.map(run, jax.random.split(KEY, 400))
    scores = (figures(runs).T - expected) / errors(runs).T
    assert (np.mean(abs(scores) < 2, axis=0) > 0.91).all()
    assert_allclose(scores.std(0), 1, atol=0.15)
    assert_allclose(figures(runs).mean(1), expected, rtol=0.004)


@slow
@pytest.mark.parametrize(("d", "n", "p"), [(2, 60, 1 / 60), (2, 60, 1e-7)])
def test_the_closed_form_confirms_the_samples_for_weak_noise_too(d, n, p):
    probe, noise = qse.Probe.optimal(d, n), qse.Channel.depolarizing(d, p)
    exact = figures(qse.noisy_performance(probe, noise))
    result = qse.noisy_performance(probe, noise, "haar", KEY, samples=128)
    assert (abs(figures(result) - exact) < 3.5 * errors(result)).all()
    assert result.conclusive_error < 0.1 * (1 - exact[0])
    assert "±" in repr(result)


@slow
def test_strong_noise_is_sampled_where_conclusive_runs_are_or_else_refused():
    probe = qse.Probe.optimal(2, 60)
    exact = figures(qse.noisy_performance(probe, "depolarizing:0.2"))
    result = qse.noisy_performance(probe, "depolarizing:0.2", "haar", KEY, samples=128)
    assert (abs(figures(result) - exact) < 3.5 * errors(result)).all()
    assert result.conclusive_error < 0.08 * exact[0] < 2e-4
    with pytest.raises(qse.LimitError, match="too rare to sample"):
        qse.noisy_performance(probe, "depolarizing:0.8", "haar", KEY, samples=128)


def test_a_rare_operator_that_alone_leaves_runs_conclusive_is_drawn():
    probe, U, rare = brute.signed(3, 1, 2), brute.unitaries(0, 3), 1e-6
    resets = np.sqrt(1 - rare) * U[:, 0, None] * np.eye(3)[:, None]
    noise = np.concatenate([resets, [np.sqrt(rare) * np.eye(3)]])
    result = qse.noisy_performance(probe, noise, U, KEY, samples=2000)
    exact = figures(qse.noisy_performance(probe, noise, U))
    assert (abs(figures(result) - exact) < 3.5 * errors(result)).all()
    assert (errors(result) < 0.1 * exact).all()


def test_a_mean_that_rests_on_a_few_draws_is_told_from_one_that_does_not():
    uniform = np.random.default_rng(0).random((200, 4000))
    assert not rests_on_few(uniform**-0.4).any()  # Pareto's law, with a variance
    assert rests_on_few(uniform**-1.1).all()  # and with no mean
    assert rests_on_few(1.0 * (uniform < 0.005)).all()
    assert not rests_on_few(np.ones((2, 1))).any()
    probe, U = qse.Probe.optimal(2, 12), np.eye(2)
    error = qse.network.noisy_likelihood(probe, U, U, "depolarizing:1", KEY, samples=256)[1]
    assert error == np.inf


def test_a_state_that_the_measurement_misses_has_no_infidelity():
    ket = np.kron(np.random.default_rng(0).normal(size=16), [0, 1, -1, 0])  # ends in a singlet
    state = qse.MatrixProductState.from_vector(ket, 2)
    with pytest.raises(ValueError, match="no run is conclusive with this state"):
        qse.noisy_performance(qse.Probe.analytic(2, 6), key=KEY, state=state, samples=16)


@pytest.mark.parametrize(
    ("kind", "split"),
    cases(
        [("list", (2, 2, 4))], ((2, 2, 4), ["list", "drift"]), ((3, 1, 2), ["state and crosstalk"])
    ),
)
def test_the_likelihood_is_the_density_matrixs(kind, split):
    probe, U, options, rho = case(kind, split)
    V = np.asarray(qse.measure(KEY, U, probe, 3))
    etas = np.array([brute.apply([each] * probe.queries, brute.states(probe)[1]) for each in V])
    expected = ((etas.conj() @ rho) * etas).sum(1).real
    density, error = qse.network.noisy_likelihood(probe, U, V, key=KEY, samples=20_000, **options)
    assert (abs(density - expected) < 3.5 * error).all()
    assert (error < 0.015 * expected).all()


@pytest.mark.parametrize(
    "split", [(2, 2, 4), *(pytest.param(x, marks=slow) for x in [(4, 1, 2), (3, 0, 3)])]
)
def test_a_state_under_coherent_crosstalk_has_an_exact_likelihood(split):
    d, probe = split[0], brute.signed(*split)
    n, (U, V), pair = probe.queries, brute.unitaries(0, d, 2), brute.unitaries(1, d * d, 1)
    ket = np.random.default_rng(0).normal(size=(d**n, 2)) @ [1, 1j]
    rho = brute.after_channels(brute.pure(ket, U), [pair] * (n - 1), d)
    eta = brute.apply([V] * n, brute.states(probe)[1])
    options = {
        "state": qse.MatrixProductState.from_vector(ket, d),
        "noise": qse.Channel.crosstalk(pair),
    }
    expected = (eta.conj() @ rho @ eta).real
    assert_allclose(qse.likelihood(probe, U, V, **options), expected, rtol=1e-10)
    assert_allclose(qse.log_likelihood(probe, U, V, "network", **options), np.log(expected))
    with pytest.raises(ValueError, match='needs engine="network"'):
        qse.likelihood(probe, U, V, "jacobi", **options)


@slow
@pytest.mark.parametrize(
    ("kind", "split"),
    [
        ("list", (3, 1, 2)),
        ("state", (2, 2, 3)),
        ("crosstalk", (2, 2, 3)),
        ("drift", (2, 1, 3)),
    ],
)
def test_shots_match_the_density_matrix(kind, split):
    probe, U, options, rho = case(kind, split)
    run = qse.estimate_state(KEY, U, probe, 40_000, **options)
    good = np.asarray(run.states)[np.asarray(run.conclusive)]
    columns, masses = brute.outcomes_of(probe, rho)
    assert_mean(np.asarray(run.conclusive), masses.sum())
    mean = np.einsum("k,ka,kb->ab", masses, columns, columns.conj()) / masses.sum()
    assert_mean(good[:, :, None] * good[:, None].conj(), mean)
    with pytest.raises(ValueError, match="needs depolarizing noise and the probe's own state"):
        run.radius()


@slow
def test_derivatives_in_the_strength_at_zero_and_through_a_users_function():
    probe, U = qse.Probe.optimal(2, 6), brute.unitaries(0, 2)

    def conclusive(p, **options):
        return qse.noisy_performance(probe, qse.Channel.dephasing(2, p), U, **options).conclusive

    slope = jax.jit(jax.grad(lambda p: conclusive(p, key=KEY, samples=1024)))(0.0)
    assert slope == pytest.approx(float(conclusive(1e-7) - 1) / 1e-7, rel=0.05)

    def infidelity(angle):
        def noise(key):
            return jnp.exp(1j * angle * jax.random.normal(key, (6, 2, 1))) * jnp.eye(2)

        return qse.noisy_performance(probe, noise, U, KEY, samples=16).infidelity

    both = jax.jit(lambda angle: jax.jvp(infidelity, (angle,), (1.0,)))
    difference = (both(0.2 + 1e-6)[0] - both(0.2 - 1e-6)[0]) / 2e-6
    assert both(0.2)[1] == pytest.approx(float(difference), rel=1e-5)


@slow
def test_one_over_f_noise_has_that_spectrum():
    noise = qse.Channel.one_over_f(2, 0.01, generator="Z", slowest=500)
    runs = jax.vmap(lambda key: noise.unitaries(key, 21))(jax.random.split(KEY, 20_000))
    angles, lags = -np.angle(runs[..., 0, 0]) / 0.01, np.array([1, 5, 20])
    expected = (sici(np.pi * lags)[1] - sici(np.pi * lags / 250)[1]) / np.log(250)
    assert_mean(angles[:, :1] * angles[:, [0, *lags]], [1, *expected])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qse.Channel.crosstalk(qse.Channel.dephasing(2, 0.1)), "must be d², but it is 2"),
        (lambda: qse.Channel.drift(2, -1), "finite angle of at least 0"),
        (lambda: qse.Channel.drift(2, 0.1, [[0, 1], [0, 0]]), "Hermitian"),
        (lambda: qse.sequential.Schedule(2, 100, qse.Channel.drift(2, 0.1)), "one channel"),
    ],
)
def test_bad_noise_is_refused(make, message):
    with pytest.raises(qse.Refusal, match=message):
        make()


@slow
def test_float32_agrees_with_the_closed_form_for_a_long_chain_of_tensors(float32):
    probe, noise = qse.Probe.optimal(2, 60, L=6), qse.Channel.depolarizing(2, 0.02)
    state = qse.MatrixProductState.from_tensors(
        [9 * A for A in qse.network.probe_mps(probe).tensors()]
    )
    result = qse.noisy_performance(probe, noise, "haar", KEY, state, samples=256)
    assert result.infidelity.dtype == np.float32
    exact = figures(qse.noisy_performance(probe, noise))
    assert (abs(figures(result) - exact) < 3.5 * errors(result)).all()
