"""Counts as users save them in a round's folder."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder

import jaxqse as qse
from jaxqse.sequential import Setting
from jaxqse.sequential.device._count_files import counts_in

A, B = "qse_0123abcd_r1_c1", "qse_0123abcd_r1_c10"
COUNTS = {A: {"00": 1, "01": 2, "10": 3}, B: {"01": 2, "11": 3}}
ROWS = {A: [1, 2, 3, 0, 0], B: [0, 2, 0, 3, 0]}  # the last have leaked
LONG = [(name, bits, n) for name, own in COUNTS.items() for bits, n in own.items()]


@pytest.fixture
def read(tmp_path):
    def call(files, d=4, shots=(6, 5)):
        for name, content in files.items():
            text = content if isinstance(content, str) else json.dumps(content)
            (tmp_path / name).write_text(text)
        settings = [Setting(1, n, name, None, None) for name, n in zip(ROWS, shots, strict=True)]
        rows, unread = counts_in(tmp_path, settings, d)
        return rows, [path.name for path in unread]

    return call


def table(header, row):
    return "\n".join([header, *(row.format(*cells) for cells in LONG)])


@pytest.mark.parametrize(
    "content",
    [
        {f"{name}.qasm": own for name, own in COUNTS.items()},
        {f"run\\round_01\\{name}.qasm": own for name, own in COUNTS.items()},
        COUNTS | {"backend": "foo", "qubits": [3, 4], "options": {"0": 1}},
        {"backend": "foo", "data": COUNTS},
        {"counts": json.dumps(COUNTS)},
        [{"file": f"{name}.qasm", "shots": 9, "counts": own} for name, own in COUNTS.items()],
        {name: {"job": "abc", "counts": own} for name, own in COUNTS.items()},
        {name: row[:-1] for name, row in ROWS.items()},
        {A: [0, 1, 2, 1, 2, 2], B: [3, 1, 1, 3, 3]},
    ],
)
def test_json_in_ordinary_forms_is_read(read, content):
    assert read({"counts.json": content}) == (ROWS, [])


@pytest.mark.parametrize(
    "text",
    [
        table("circuit,outcome,count", "{},{},{}"),
        table("", "{}.qasm\t{}\t{}.0E+00"),
        table("Run of Monday\nSchaltung;Ergebnis;Anzahl", '{};="{}";{},0'),
        table("shots,counts,bitstring,qubits,file", "9,{2},'{1},2,{0}.qasm"),
        "name,result\n" + "".join(f"{name},{bits}\n" * n for name, bits, n in LONG),
        f"file,register,shots,00,01,10,11\n{A}.qasm,{A},6,1,2,3,\n{B}.qasm,{B},5,0,2,0,3",
    ],
)
def test_tables_in_ordinary_forms_are_read(read, text):
    assert read({"counts.csv": text}) == (ROWS, [])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.json", {A: {"00": 1000, "01": 20, "02": 3, "21": 1}}),
        ("c.json", {A: {"00": 1000, "01": 20, "leaked": 4}}),
        ("c.json", {A: [1000, 20, 0, 0, 4]}),
        (
            "c.csv",
            f"name,outcome,count\n{A},00,1000\n{A},01,20\n{A},20,1\n{A},Leaked,3\n{A},total,9",
        ),
        ("c.csv", f"name,00,01,12,leaked\n{A},1000,20,1,3"),
    ],
)
def test_any_number_of_shots_is_read_and_leaked_ones_are_set_apart(read, name, content):
    assert read({name: content})[0] == {A: [1000, 20, 0, 0, 4]}


def test_a_file_may_have_its_circuits_name(read):
    files = {f"{A}.csv": "outcome,count\n00,1\n01,2\n10,3", f"{B}.qasm.json": [3, 1, 1, 3, 3]}
    assert read(files) == (ROWS, [])


def test_qiskits_saved_results_are_read(read):
    circuits = [QuantumCircuit(2, name=name) for name in ROWS]
    for circuit in circuits:
        circuit.add_register(ClassicalRegister(2, circuit.name))
        circuit.x(0)
        circuit.measure([0, 1], [0, 1])
    backends = AerSimulator().run(circuits[0], shots=6).result().to_dict()
    samplers = StatevectorSampler().run([circuits[1]], shots=5).result()
    files = {"a.json": json.dumps(backends, default=str)}
    files["b.json"] = json.dumps({"note": "", "job": samplers}, cls=RuntimeEncoder)
    assert read(files) == ({A: [0, 6, 0, 0, 0], B: [0, 5, 0, 0, 0]}, [])


def test_files_without_counts_are_passed_over_and_named(read):
    others = {
        "broken.json": "{'a': ",
        "empty.json": "",
        "ids.json": {A: "job-1", B: {"job": "job-2"}},
        "list.json": [{"file": f"{A}.qasm", "shots": 6}],
        "notes.txt": A,
        "plan.csv": f"file,shots,job\n{A}.qasm,6,17",
        "settings.json": {"backend": "foo", "qubits": [0, 1]},
    }
    assert read({"counts.json": COUNTS} | others) == (ROWS, list(others))


@pytest.mark.parametrize(("other", "row"), [([0, 1, 1, 1, 1], [0, 2, 0]), ([1, 4], [1, 1, 0])])
def test_a_list_that_could_be_shots_or_counts_is_read_as_its_neighbours_are(read, other, row):
    with pytest.raises(qse.Refusal, match="could be a list of shots or a list of counts"):
        read({f"{A}.json": [1, 1]}, 2, (2, 3))
    assert read({f"{B}.json": other}, 2, (2, 3))[0] == {A: row, B: [1, 4, 0]}


def test_one_qubits_shots_may_each_be_a_list(read):
    assert read({"c.json": {A: np.c_[[0, 1, 1]].tolist()}}, 2, (3, 1))[0] == {A: [1, 2, 0]}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("c.json", {A: [0, 1, 7, 1, 2, 2]}, "one outcome from 0 to 3 for each shot"),
        ("c.json", {A: [[0, 1]] * 6}, "one shot's bits"),
        ("c.json", json.dumps(COUNTS)[:-5], "truncated"),
        (f"{A}.json", "", "empty"),
        ("c.csv", f"name,outcome,count\n{A},00,0.25", "line 2: '0.25' is not a whole number"),
        ("c.csv", f"name,outcome,count\n{A},00,3\n,10,3", "line 3 .* does not name their circuit"),
        ("c.csv", f"name,outcome,count\n{A},00,3\n{A},lO,3", "line 3 has no outcome"),
        ("c.csv", f"name,outcome,count\n{A},1,3\n{A},10,3", "lost their leading zeros"),
    ],
)
def test_damaged_counts_are_refused_with_their_cause(read, name, content, cause):
    with pytest.raises(qse.Refusal, match=f"{name}.*{cause}"):
        read({name: content})
