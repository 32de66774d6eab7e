import jax
import numpy as np
import pytest

import jaxqse as qse
from jaxqse.sweeps import _grid

COUNTING = {"methods": "counting", "task": "amplitude", "shots": 0}


def test_a_source_is_read_on_the_cpu_in_double_precision(monkeypatch, float32):
    seen, read = [], _grid.labelled_state

    def watch(*arguments):
        seen.append(jax.config.jax_default_device)
        return read(*arguments)

    monkeypatch.setattr(_grid, "labelled_state", watch)
    state = np.array([1, 2j]) / 5**0.5
    (row,) = qse.sweep(None, 4, source=state, projector="0", precision="float32", **COUNTING).rows
    assert seen == jax.local_devices(backend="cpu")[:1]
    assert row["amplitude"] == pytest.approx(5**-0.5, rel=1e-11)


def test_a_projector_on_labelled_qubits_follows_the_sources_labels():
    qml = pytest.importorskip("pennylane")
    circuit = qml.tape.QuantumScript([qml.RY(1.0, "a"), qml.Identity("b")])
    for bits, wires in [([1, 0], ["a", "b"]), ([0, 1], ["b", "a"])]:
        options = {"source": circuit, "projector": qml.Projector(bits, wires), "column": 0}
        (row,) = qse.sweep(None, 4, **options, **COUNTING).rows
        assert row["amplitude"] == pytest.approx(np.sin(0.5))
