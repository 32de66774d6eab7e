import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqse as qse
from jaxqse.channels._channel import NAMED, Channel, as_channel
from tests.network import brute

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
# Complex, not unital and different on its two qubits, so that no slip of convention goes unseen.
KRAUS = np.asarray(brute.unitaries(5, 12))[:, :4].reshape(3, 4, 4)
STATE = np.asarray(brute.unitaries(2, 4))[0]
RHO = np.outer(STATE, STATE.conj())


def image(source):
    K = np.asarray(Channel(source).kraus())
    return (K @ RHO @ K.conj().mT).sum(0)


def figures(probe, channel, U=None):
    result = qse.noisy_performance(probe, channel, U)
    return jnp.stack([result.conclusive, result.infidelity])


@pytest.mark.parametrize("name", NAMED)
def test_a_named_channel_writes_out_its_kraus_operators_when_asked(name):
    K = np.asarray(getattr(qse.network, name)(4, 0.3))
    channel = getattr(Channel, name)(4, 0.3)
    assert_allclose(channel.kraus(), K)
    assert repr(as_channel("noise", f"{name}:0.3", 4)) == f"Channel.{name}(4, 0.3)"


@pytest.mark.parametrize("form", ["Kraus", "Choi", "SuperOp", "PTM", "Chi", "Stinespring"])
def test_qiskits_channels_act_as_in_qiskit(form):
    info = pytest.importorskip("qiskit.quantum_info")
    theirs = getattr(info, form)(info.Kraus(list(KRAUS)))
    expected = info.DensityMatrix(RHO).evolve(theirs).data
    assert_allclose(image(theirs), expected, atol=1e-13)


def test_aers_errors_act_as_in_aer_and_a_noise_model_is_explained():
    noise, info = (
        pytest.importorskip("qiskit_aer.noise"),
        pytest.importorskip("qiskit.quantum_info"),
    )
    error = noise.amplitude_damping_error(0.2).tensor(noise.pauli_error([("Y", 0.1), ("I", 0.9)]))
    expected = info.DensityMatrix(RHO).evolve(error.to_quantumchannel()).data
    assert_allclose(image(error), expected, atol=1e-13)
    assert repr(Channel(noise.depolarizing_error(0.01, 2))) == "Channel.depolarizing(4, 0.01)"
    with pytest.raises(TypeError, match=r"NoiseModel.*QuantumError"):
        Channel(noise.NoiseModel())
    with pytest.raises(TypeError, match="ReadoutError"):
        Channel(noise.ReadoutError(np.eye(2)))
    with pytest.raises(ValueError, match="not completely positive"):
        Channel(info.SuperOp(np.eye(4)[[0, 2, 1, 3]]))  # the transpose


def test_a_backend_given_as_noise_is_told_what_a_channel_can_be():
    aer, cirq, qml = map(pytest.importorskip, ("qiskit_aer", "cirq", "pennylane"))
    for backend in (aer.AerSimulator(), cirq.Simulator(), qml.device("default.mixed"), {}):
        with pytest.raises(TypeError, match=rf"^noise .*{type(backend).__name__}.*QuantumError"):
            as_channel("noise", backend, 2)


def test_dephasing_keeps_the_square_of_what_aers_phase_damping_keeps():
    def coherence(channel):
        K = np.asarray(channel.kraus())
        return (K[:, 0, 0] * K[:, 1, 1].conj()).sum()

    theirs = pytest.importorskip("qiskit_aer.noise").phase_damping_error(0.36)
    assert_allclose(
        [coherence(Channel.dephasing(2, 0.36)), coherence(Channel(theirs))], [0.64, 0.8]
    )


def test_qutips_channels_act_as_in_qutip():
    qutip = pytest.importorskip("qutip")
    dims = [[2, 2], [2, 2]]
    operators = [qutip.Qobj(K, dims=dims) for K in KRAUS]
    theirs = qutip.kraus_to_super(operators)
    expected = theirs(qutip.Qobj(RHO, dims=dims)).full()
    for form in (theirs, qutip.to_choi(theirs), qutip.to_chi(theirs), operators):
        assert_allclose(image(form), expected, atol=1e-13)
    with pytest.raises(ValueError, match="generator"):
        Channel(qutip.liouvillian(qutip.sigmax(), [qutip.sigmam()]))


def test_cirqs_channels_act_as_in_cirq():
    cirq = pytest.importorskip("cirq")
    operation = cirq.KrausChannel(list(KRAUS)).on(*cirq.LineQubit.range(2)[::-1])
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    expected = simulator.simulate(cirq.Circuit(operation), initial_state=RHO).final_density_matrix
    assert_allclose(image(operation), expected, atol=1e-13)
    assert repr(Channel(cirq.depolarize(0.03))) == "Channel.depolarizing(2, 0.04)"
    with pytest.raises(TypeError, match=r"NoiseModel.*Cirq"):
        Channel(cirq.ConstantQubitNoiseModel(cirq.depolarize(0.1)))


def test_pennylanes_channels_act_as_in_pennylane():
    qml = pytest.importorskip("pennylane")

    @qml.qnode(qml.device("default.mixed", wires=2))
    def evolved():
        qml.QubitDensityMatrix(RHO, wires=[0, 1])
        qml.QubitChannel(list(KRAUS), wires=[1, 0])
        return qml.state()

    ours = Channel(qml.QubitChannel(list(KRAUS), wires=[1, 0]))
    assert_allclose(image(ours), evolved(), atol=1e-13)
    assert_allclose(Channel(qml.DepolarizingChannel(0.03, wires=0)).strength, 0.04)


@pytest.mark.parametrize(("d", "n", "p"), [(128, 40_000, 2e-5), (3, 12, 0.5)])
def test_depolarizing_strength_is_traced_at_any_size_and_at_its_ends(d, n, p):
    probe, step = qse.Probe.analytic(d, n), p * 1e-4

    def at(strength):
        return figures(probe, Channel.depolarizing(d, strength))

    def one_sided(x, h):
        return (4 * at(x + h) - at(x + 2 * h) - 3 * at(x)) / (2 * h)

    strengths, steps = np.array([0, p, 2 * p]), [step, step, -step]
    values, slopes = jax.jit(jax.vmap(lambda x: (at(x), jax.jacrev(at)(x))))(strengths)
    assert_allclose(values, [at(x) for x in strengths], rtol=1e-12)
    assert_allclose(slopes, list(map(one_sided, strengths, steps)), rtol=1e-4, atol=1e-6)


def test_a_network_has_a_derivative_in_the_strength_at_zero_and_refuses_one_at_one():
    probe = qse.Probe.analytic(2, 4)

    def exact(p):
        return np.array(brute.noisy_figures(probe, qse.network.amplitude_damping(2, p), HADAMARD))

    slope = jax.jit(jax.jacfwd(lambda p: figures(probe, Channel.amplitude_damping(2, p), HADAMARD)))
    assert_allclose(slope(0.0), (exact(1e-7) - exact(0)) / 1e-7, rtol=1e-5)
    with pytest.raises((RuntimeError, ValueError), match="no derivative at strength 1"):
        slope(1.0).block_until_ready()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: qse.network.depolarizing(128, 0.1), ValueError, r"Channel\.depolarizing\(128"),
        (lambda: Channel(0.9 * KRAUS), ValueError, "does not preserve the trace"),
        (lambda: jax.jacfwd(qse.network.dephasing, 1)(2, 0.0), ValueError, r"Channel\.dephasing"),
        (lambda: Channel(0.01), TypeError, r"Channel\.depolarizing"),
        (lambda: Channel(np.eye(2)), ValueError, "stack the operators"),
        (lambda: Channel.dephasing(2, -0.1), ValueError, r"\[0, 1\]"),
        (lambda: Channel.dephasing(2, 1 + 1e-9), ValueError, r"got 1\.000000001$"),
        (lambda: as_channel("noise", Channel.dephasing(2, 0), 3), ValueError, "but d = 3"),
    ],
)
def test_what_is_no_channel_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("item", [qse.Channel.depolarizing(2, 0.1), "depolarizing:0.1"])
def test_a_list_of_channels_is_refused_as_such(item):
    with pytest.raises(qse.Refusal, match="is a list of channels, and must be the one"):
        qse.error_distribution(qse.Probe.analytic(2, 4), [item] * 4)
