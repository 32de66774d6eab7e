"""No library's exception escapes for a bad object or file: each becomes a refusal."""

import io

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxqse as qse
from jaxqse._core._errors import Refusal
from jaxqse.inputs._arrays import as_unitary
from jaxqse.inputs._operators import as_observable, as_projector
from tests.inputs.sources import as_state


def check_refused(value):
    for convert in (as_state, as_unitary, as_observable, as_projector):
        size = () if convert is as_state else (2,)
        with pytest.raises((ValueError, TypeError)) as caught:
            convert("input", value, *size)
        assert isinstance(caught.value, Refusal), caught.value


def test_objects_that_are_no_arrays_are_refused():
    for value in (None, {1: 2}, [], [None, 1], [[1], 2], print, b"Z", jax.random.key(0), [10**400]):
        check_refused(value)


def test_an_error_inside_a_framework_is_a_refusal(qiskit, cirq, qml):
    def fail(*_):
        raise KeyError("the user's own")

    check_refused(type("Own", (qiskit.circuit.Gate,), {"to_matrix": fail})("own", 1, []))
    check_refused(type("Own", (cirq.testing.SingleQubitGate,), {"_unitary_": fail})())
    check_refused(qml.QNode(fail, qml.device("default.qubit")))
    check_refused(cirq.LineQubit.range(2))
    check_refused(qiskit.QuantumRegister(2))
    check_refused(qml.StatePrep([1, 1], 0))


def test_a_bad_path_or_name_is_refused(read):
    with pytest.raises(ValueError, match="null character"):
        qse.load("U\0.npy")
    with pytest.raises(TypeError, match="name must be the name of an array"):
        read('{"U": [1, 0]}', name=["U"])


def saved(save):
    file = io.BytesIO()
    save(file, np.eye(2))
    return file.getvalue()


SAMPLES = [
    saved(np.save),
    saved(np.savez),
    b",im,re\n|0>,0,0.6\n|1>,0.8,0\n",
    b'{"columns": ["im", "re"], "index": [0, 1], "data": [[0, 0.6], [0.8, 0]]}',
    b"U = [0.6 0.8i; 0.8 -0.6i]",
]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.sampled_from(SAMPLES), st.data())
def test_a_damaged_file_is_read_or_refused(read, sample, data):
    start = data.draw(st.integers(0, len(sample)))
    patch = data.draw(st.binary(max_size=2) | st.sampled_from([b",", b"\n", b"[", b"1e999", b"-"]))
    damaged = sample[:start] + patch + sample[start + data.draw(st.integers(0, 4)) :]
    try:
        sound = np.isfinite(read(damaged)).all()
    except (ValueError, UserWarning) as error:  # `read` raises its warnings
        sound = isinstance(error, UserWarning | Refusal)
    assert sound
