import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate
from qiskit.primitives import StatevectorSampler

import jaxqse as qse
from jaxqse.circuits import experiment
from jaxqse.hardware._counts import register_counts
from tests.circuits.simulators import aer

PROBE = qse.Probe.optimal(2, 3)  # 24 outcomes, in a register of 6 bits
GATE = RYGate(1.0, label="U")


@pytest.fixture(scope="module")
def e():
    return experiment(PROBE, GATE)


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
    forms += [{"001101": "9"}, {"13": 9}, {"0b1101": 9}, {"0XD": 9}, {"samples": [["0xd"] * 9]}]
    records = [result.to_dict(), {name: bits.get_counts()}, {"counts": bits.get_counts()}]
    records += [bits.get_int_counts(), json.dumps(bits.get_counts())]
    records += [{"job": "c1", "result": result.to_dict()}]
    forms += [through_a_file(r, tmp_path / f"{j}.json") for j, r in enumerate(records)]
    for form in forms:
        decoded = e.decode(form)
        assert (decoded.counts[13], decoded.shots) == (9, 9), form


def test_values_past_the_outcomes_are_inconclusive(e):
    decoded = e.decode({"010111": 2, "011000": 3, "100000": 4, "11 000001": 1})
    assert (decoded.counts[23], decoded.counts[1], decoded.inconclusive) == (2, 1, 7)
    assert decoded.conclusive.sum() == 3


def test_a_job_of_several_twirls_gives_each_its_own_counts():
    runs = [experiment(PROBE, GATE, jax.random.key(j)) for j in range(2)]
    result = aer().run([e.circuit for e in runs], shots=50, seed_simulator=0).result()
    for j, e in enumerate(runs):
        np.testing.assert_array_equal(
            e.decode(result).counts, e.decode(result.get_counts(j)).counts
        )


@pytest.mark.parametrize(
    "other",
    [
        lambda: experiment(qse.Probe(2, 1, 2, [0.6, 0.8]), GATE),
        lambda: experiment(PROBE, GATE, jax.random.key(0)),
        lambda: experiment(PROBE, GATE, column=1),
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
        ({"thirteen": 1}, "not a string of bits"),
        ({"64": 1}, "decimal key '64' does not fit"),
        ({"0": 5, "1": 4, "10": 1}, "could be either decimal numbers or strings of bits"),
        ({"0": 5, "1": 4}, "could be either"),
        ({"1": 5, "1101": 4}, "lost their leading zeros"),
        ({"1101": 4}, "has 4 bits, and this one has 6"),
        ({"000010": 1, "000002": 1}, "write every key the same way"),
        ({"100000": 1, "12": 1}, "decimal key '100000' does not fit"),
        ({"1a": 1, "10": 1}, "start each with 0x"),
        ({"samples": ["0x1"], "num_bits": 7}, "their register has 7 bits"),
        ({"samples": [["0x1"], ["0x2"]]}, "2 sets of parameter values"),
        ({"samples": [[0, 1], [1, 1]]}, "must list each shot as a string"),
        ({"quasi_dists": [{"0": 1.0}]}, "quasi-probabilities"),
        ({"results": [{"data": {}, "header": {}}]}, "check that the job succeeded"),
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
    e = experiment(PROBE, RYGate(Parameter("θ"), label="U"))
    result = StatevectorSampler().run([(e.circuit, [[0.1], [2.0]])], shots=3).result()
    with pytest.raises(ValueError, match="2 sets of parameter values"):
        e.decode(result)
    assert e.decode(result[0].data[e.circuit.cregs[0].name][1]).shots == 3


def test_shots_are_read_from_a_results_memory(e):
    record = aer().run(writing_13(e, True), shots=9, memory=True).result().to_dict()
    del record["results"][0]["data"]["counts"]
    assert e.decode(record).counts[13] == 9


@settings(max_examples=200)
@given(st.data(), st.integers(1, 70), st.sampled_from(["{:d}", "{:b}", "{:#x}", "{:#b}", "padded"]))
def test_keys_are_read_as_they_were_meant_or_refused(data, bits, spelling):
    values = st.integers(0, 2**bits - 1) | st.sampled_from([0, 1, 10, 11, 100]).map(
        lambda value: value % 2**bits
    )
    counts = data.draw(st.dictionaries(values, st.integers(1, 9), min_size=1, max_size=4))
    form = f"{{:0{bits}b}}" if spelling == "padded" else spelling
    saved = {form.format(value): shots for value, shots in counts.items()}
    looks_binary = spelling in ("{:d}", "{:b}") and set("".join(saved)) <= {"0", "1"}
    if looks_binary and any(len(key) != bits for key in saved):
        with pytest.raises(ValueError, match=r"could be either|leading zeros"):
            register_counts(saved, "c", bits)
    else:
        assert register_counts(saved, "c", bits) == counts
