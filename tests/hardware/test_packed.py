import base64
import io
import json
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BitArray, StatevectorEstimator, StatevectorSampler

from jaxqse.hardware import _results
from jaxqse.hardware._counts import register_counts
from tests.circuits.simulators import aer

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def encoded():
    encoder = pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder
    return lambda value: json.loads(json.dumps(value, cls=encoder))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def bit_array(packed, bits=7):
    array = {"__type__": "ndarray", "__value__": base64.b64encode(packed).decode()}
    return {"__type__": "BitArray", "__value__": {"array": array, "num_bits": bits}}


def test_a_saved_job_is_read_without_ibms_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_ibm_runtime", None)
    plain = {int(key, 2): n for key, n in json.loads((SAVED / "good.json").read_text()).items()}
    assert register_counts(SAVED / "runtime_encoder.json", "qse_ae3c19ec", 7) == plain


@pytest.mark.parametrize("bits", [1, 8, 9, 70])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_encoders_shots_have_the_counts_that_qiskit_gives(encoded, bits, order):
    raw = np.random.default_rng(bits).integers(256, size=(1, 300, -(-bits // 8)), dtype=np.uint8)
    shots = BitArray(np.asarray(raw, order=order), bits)
    assert register_counts(encoded(shots), "c", bits) == shots.get_int_counts()


def test_every_part_of_an_encoded_job_gives_the_registers_own_counts(encoded):
    circuit = QuantumCircuit(3)
    circuit.add_register(other := ClassicalRegister(3, "other"), own := ClassicalRegister(3, "c"))
    circuit.ry(1.0, [0, 2])
    circuit.measure([0, 1, 2], own)
    circuit.measure([1, 1, 1], other)
    unrelated = QuantumCircuit(3).measure_all(inplace=False)
    job = StatevectorSampler(seed=0).run([unrelated, circuit], shots=200).result()
    noted = [{"backend": "fake", "my job": job}, {"id": 1, "result": json.dumps(encoded(job))}]
    for part in (job, list(job), job[1], job[1].data, job[1].data.c, *noted):
        assert register_counts(encoded(part), "c", 3) == job[1].data.c.get_int_counts()
    result = aer().run(circuit, shots=50).result()
    assert register_counts(encoded(result), "c", 3) == register_counts(result, "c", 3)


def test_an_encoded_object_that_is_not_one_set_of_shots_is_named(encoded):
    estimated = StatevectorEstimator().run([(QuantumCircuit(1), "Z")]).result()
    for value, message in [
        (estimated, "expectation values"),
        (QuantumCircuit(1), "is 'QuantumCircuit', not counts"),
        (BitArray(np.zeros((2, 5, 1), np.uint8), 7), "2 sets of parameter values"),
        (BitArray(np.zeros((5, 1), np.uint8), 6), "has 6 bits"),
        (BitArray(np.zeros((5, 1), np.uint8), 8), "or join several registers"),
    ]:
        with pytest.raises(ValueError, match=message):
            register_counts(encoded(value), "c", 7)
    with pytest.raises(ValueError, match="expectation values"):
        register_counts(estimated, "c", 7)


SHOTS = npy(np.arange(100, dtype=np.uint8)[:, None])


@pytest.mark.parametrize(
    ("packed", "message"),
    [
        (zlib.compress(npy(np.array([[print]], object))), "pickled objects"),
        (zlib.compress(npy(np.zeros((5, 1)))), "holds float64"),
        (zlib.compress(npy(np.zeros((5, 2), np.uint8))), "is not that of 7 bits"),
        (zlib.compress(SHOTS)[:-2], "ends early"),
        (zlib.compress(SHOTS[:-1]), "truncated or damaged"),
        (zlib.compress(SHOTS + b"\0"), "truncated or damaged"),
        (SHOTS, "truncated or damaged"),
    ],
    ids=range(7),
)
def test_a_damaged_array_is_refused(packed, message):
    with pytest.raises(ValueError, match=message):
        register_counts(bit_array(packed), "c", 7)


def test_an_array_past_the_cap_is_never_unpacked_whole(monkeypatch):
    monkeypatch.setattr(_results, "MOST_UNPACKED_BYTES", 10**6)
    huge = bit_array(zlib.compress(npy(np.zeros((10**7, 1), np.uint8))))
    tracemalloc.start()
    with pytest.raises(ValueError, match="more than the limit of 1 MB"):
        register_counts(huge, "c", 7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 10**6
    small = bit_array(zlib.compress(SHOTS))
    assert register_counts({"other": huge, "c": small}, "c", 7).total() == 100
