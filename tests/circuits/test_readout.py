import json
import sys

import jax
import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate
from qiskit.primitives import StatevectorSampler

import jaxqse as qse
from jaxqse.circuits import experiment
from jaxqse.circuits._description import is_description, read_description
from tests.circuits.simulators import aer

PROBE = qse.Probe.optimal(2, 3)  # 24 outcomes, in a register of 6 bits


@pytest.fixture(scope="module")
def e():
    return experiment(PROBE, RYGate(1.0))


def writing_13(e, extra):
    """A circuit with the experiment's register, which always reads 13, among others."""
    registers = [ClassicalRegister(6, "a"), *e.circuit.cregs, ClassicalRegister(2, "b")]
    circuit = QuantumCircuit(1)
    for register in registers if extra else e.circuit.cregs:
        circuit.add_register(register)
    circuit.x(0)
    for bit in [e.circuit.clbits[j] for j in (0, 2, 3)] + extra * [
        registers[0][1],
        registers[2][0],
    ]:
        circuit.measure(0, bit)
    return circuit


def through_a_file(record, path):
    path.write_text(json.dumps(record, default=str))
    return path


@pytest.mark.parametrize("extra", [False, True])
def test_every_form_of_result_gives_the_experiments_own_register(e, extra, tmp_path):
    circuit, name = writing_13(e, extra), e.circuit.cregs[0].name
    result = aer().run(circuit, shots=9).result()
    sampled = StatevectorSampler().run([circuit], shots=9).result()
    bits = sampled[0].data[name]
    forms = [result, result.get_counts(), sampled, sampled[0], sampled[0].data, bits]
    forms += [bits.get_counts(), bits.get_int_counts(), bits.get_bitstrings(), {"0xd": 9.0}]
    forms += [{"001101": "9"}]
    records = [result.to_dict(), {name: bits.get_counts()}, {"counts": bits.get_counts()}]
    forms += [through_a_file(r, tmp_path / f"{j}.json") for j, r in enumerate(records)]
    for form in forms:
        decoded = e.decode(form)
        assert (decoded.counts[13], decoded.shots) == (9, 9), form


def test_values_past_the_outcomes_are_inconclusive(e):
    decoded = e.decode({"010111": 2, "011000": 3, "100000": 4, "11 000001": 1})
    assert (decoded.counts[23], decoded.counts[1], decoded.inconclusive) == (2, 1, 7)
    assert decoded.conclusive.sum() == 3


def test_a_job_of_several_twirls_gives_each_its_own_counts():
    runs = [experiment(PROBE, RYGate(1.0), jax.random.key(j)) for j in range(2)]
    result = aer().run([e.circuit for e in runs], shots=50, seed_simulator=0).result()
    for j, e in enumerate(runs):
        np.testing.assert_array_equal(
            e.decode(result).counts, e.decode(result.get_counts(j)).counts
        )


@pytest.mark.parametrize(
    "other",
    [
        lambda: experiment(qse.Probe(2, 1, 2, [0.6, 0.8]), RYGate(1.0)),
        lambda: experiment(PROBE, RYGate(1.0), jax.random.key(0)),
        lambda: experiment(PROBE, RYGate(1.0), column=1),
        lambda: experiment(PROBE, RYGate(1.0, label="another")),
    ],
)
def test_another_experiment_of_the_same_width_is_told_by_its_register(e, other):
    circuit = other().circuit
    result = aer().run(circuit, shots=2).result()
    for form in (
        result,
        result.get_counts(),
        StatevectorSampler().run([circuit], shots=2).result(),
    ):
        with pytest.raises(ValueError, match="belong to another experiment"):
            e.decode(form)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"010": 1}, "another experiment"),
        ({"0x40": 1}, "another experiment"),
        ({-1: 1}, "another experiment"),
        ({"000001 000010": 1}, "2 have this experiment's 6 bits"),
        ({"13": 1}, "not a string of bits"),
        ({"000001": 0.25}, "not a whole number"),
        ({"000001": -1}, "not a whole number"),
        ({"000001": float("nan")}, "not a whole number"),
        ({"000001": 10**30}, r"from 1 to 2\^53"),
        ({}, "hold 0 shots"),
        ([{"000001": 1}, {"000001": 1}], "decode one at a time"),
    ],
)
def test_counts_that_cannot_be_trusted_are_refused(e, counts, message):
    with pytest.raises(ValueError, match=message):
        e.decode(counts)


def test_a_sweep_of_parameters_is_not_pooled():
    e = experiment(PROBE, RYGate(Parameter("θ")))
    result = StatevectorSampler().run([(e.circuit, [[0.1], [2.0]])], shots=3).result()
    with pytest.raises(ValueError, match="2 sets of parameter values"):
        e.decode(result)
    assert e.decode(result[0].data[e.circuit.cregs[0].name][1]).shots == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_reads_back_however_it_was_saved_again(e, encoding, tmp_path):
    path = tmp_path / "e.json"
    e._description.save(path)
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text, encoding, newline="\r\n")
    assert is_description(path)
    np.testing.assert_array_equal(read_description(path).nodes, e.decode({0: 1}).nodes)
    assert not is_description(through_a_file({"000001": 1}, tmp_path / "counts.json"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r | {"version": 2}, "upgrade jaxqse"),
        (lambda r: r | {"format": "other"}, 'lacks "format"'),
        (lambda r: r | {"nodes": r["nodes"][::-1]}, "do not match the fingerprint"),
        (lambda r: r | {"N": 3}, "do not match the fingerprint"),
        (lambda r: r | {"nodes": r["nodes"][1:]}, "not an array of shape"),
        (lambda r: r | {"weights": [w + 1e-9 for w in r["weights"]]}, "lost digits"),
        (lambda r: r | {"bits": None}, '"bits" is missing'),
    ],
)
def test_a_changed_description_is_refused(e, change, message, tmp_path):
    path = tmp_path / "e.json"
    e._description.save(path)
    with pytest.raises(ValueError, match=message):
        read_description(through_a_file(change(json.loads(path.read_text())), path))


def test_counts_are_decoded_without_qiskit_and_building_asks_for_it(e, tmp_path, monkeypatch):
    e._description.save(tmp_path / "e.json")
    for name in [name for name in sys.modules if name.partition(".")[0] == "qiskit"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert read_description(tmp_path / "e.json").decode({"000001": 4}).shots == 4
    with pytest.raises(ImportError, match=r"needs Qiskit: pip install 'jaxqse\[qiskit\]'"):
        experiment(PROBE, np.eye(2))
