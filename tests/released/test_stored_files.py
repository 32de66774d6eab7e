"""The files that a release wrote keep opening."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxqse as qse

RELEASE = Path(__file__).parent / "ac333d7"
SECOND = RELEASE.with_name("5eee05b")


def stored_rows(path):
    def parsed(cell):
        try:
            return json.loads(cell or "null")
        except ValueError:
            return cell

    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    return [{name: parsed(cell) for name, cell in row.items()} for row in rows]


def test_a_released_probe_file_loads_bit_for_bit():
    stored = json.loads((RELEASE / "probe.json").read_text())
    probe = qse.Probe.load(RELEASE / "probe.json")
    assert (probe.d, probe.L, probe.N) == (stored["d"], stored["L"], stored["N"])
    assert probe.coefficients.tolist() == stored["coefficients"]


@pytest.mark.parametrize("path", [RELEASE / "shots.npz", SECOND / "noisy.npz"], ids=["1", "2"])
def test_released_shots_are_combined_as_their_own_arrays_would_be(path, cli, tmp_path):
    report = cli("combine", path, "--out", tmp_path / "state.npy", "--json").json
    with np.load(path) as old:
        noise = f"{old['channel']}:{old['strength']}" if "channel" in old else None
        states = old["noisy_states"][old["noisy_conclusive"]] if noise else old["states"]
        probe = qse.Probe(states.shape[1], int(old["L"]), int(old["N"]), old["coefficients"])
    assert report["runs"] == len(states)
    expected = qse.combine(states, probe, noise).state
    np.testing.assert_allclose(np.load(tmp_path / "state.npy"), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["state.csv", "amplitude.csv"])
def test_a_released_sweep_opens_whole_and_resumes(name, tmp_path):
    stored = stored_rows(RELEASE / name)
    path = shutil.copy(RELEASE / name, tmp_path)
    dims, queries, methods = (
        list({row[c]: 0 for row in stored}) for c in ("d", "queries", "method")
    )
    result = qse.sweep(dims, queries, methods, task=stored[0]["task"], shots=1500, out=path)
    assert result.resumed == len(stored)
    for row, old in zip(qse.read_sweep(path), stored, strict=True):
        assert row == row | old | {"format_version": row["format_version"]}


def test_a_released_noisy_sweep_opens_whole_and_resumes(tmp_path):
    stored = stored_rows(SECOND / "noisy.csv")
    path = shutil.copy(SECOND / "noisy.csv", tmp_path)
    assert qse.sweep(2, [4, 12], "optimal", noise="depolarizing:0.1", out=path).resumed == 2
    assert [row | old for row, old in zip(qse.read_sweep(path), stored, strict=True)] == list(
        qse.read_sweep(path)
    )


def test_a_released_description_still_decodes_its_circuits_counts(cli, tmp_path):
    from qiskit import qasm2
    from qiskit_aer import AerSimulator

    circuit = qasm2.load(
        SECOND / "experiment.qasm", custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    )
    counts = (
        AerSimulator().run(circuit.decompose(), shots=400, seed_simulator=0).result().get_counts()
    )
    (tmp_path / "counts.json").write_text(json.dumps(counts))
    report = cli("combine", SECOND / "experiment.json", tmp_path / "counts.json", "--json").json
    assert (report["runs"], report["fits"]) == (400, True)
