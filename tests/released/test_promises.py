"""A program written for a release keeps working, and the files that it wrote keep opening."""

import csv
import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import jaxqse as qse
from tests.released import surface

RELEASE = Path(__file__).parent / "ac333d7"
SECOND = RELEASE.with_name("5eee05b")
RECORDS = [json.loads((folder / "surface.json").read_text()) for folder in (RELEASE, SECOND)]
KEYS = {
    command: {key for record in RECORDS for key in record["keys"].get(command, [])}
    for command in surface.COMMANDS
}
each_release = pytest.mark.parametrize("pinned", RECORDS, ids=["0.1", "0.2"])


def stored_rows(path):
    def parsed(cell):
        try:
            return json.loads(cell or "null")
        except ValueError:
            return cell

    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    return [{name: parsed(cell) for name, cell in row.items()} for row in rows]


@cache
def signatures():
    return surface.names() | surface.members()


def accepts_every_call(new, old):
    """Whether each call that fits the `old` parameters means the same with the `new` ones."""
    if new is None or old is None:
        return new is old
    positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
    now = {name: (kind, default) for name, kind, default in new}
    return (
        [p[:2] for p in new[: len(positional)]] == [p[:2] for p in positional]
        and all(name in now and default in ("required", now[name][1]) for name, _, default in old)
        and all(now[name][1] != "required" for name in now.keys() - {p[0] for p in old})
    )


def test_the_comparison_sees_each_kind_of_break():
    def changed(function):
        old = surface.parameters(lambda a, b=1, *, c=2: None)
        return not accepts_every_call(surface.parameters(function), old)

    assert not changed(lambda a, b=1, e=0, *, c=2, f=3: None)
    assert changed(lambda b=1, a=0, *, c=2: None)
    assert changed(lambda a, b=5, *, c=2: None)
    assert changed(lambda a, *, b=1, c=2: None)
    assert changed(lambda a, b=1: None)
    assert changed(lambda a, b=1, *, c=2, e: None)


@each_release
def test_every_released_name_field_and_signature_is_kept(pinned):
    now = signatures()
    assert pinned["signatures"].keys() - now.keys() == set()
    assert [
        k for k, old in pinned["signatures"].items() if not accepts_every_call(now[k], old)
    ] == []


@each_release
def test_every_released_option_keeps_its_default_and_choices(pinned):
    now = surface.options()
    for name, old in pinned["options"].items():
        assert (now[name]["flag"], now[name]["default"]) == (old["flag"], old["default"]), name
        assert now[name]["required"] <= old["required"], name
        assert set(old["choices"]) <= set(now[name]["choices"]), name


@pytest.mark.parametrize("command", KEYS)
def test_every_released_json_key_is_printed(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SECOND / "noisy.npz", tmp_path)
    assert KEYS[command] - set(surface.json_keys(command)) == set()


def test_a_released_probe_file_loads_bit_for_bit():
    stored = json.loads((RELEASE / "probe.json").read_text())
    probe = qse.Probe.load(RELEASE / "probe.json")
    assert (probe.d, probe.L, probe.N) == (stored["d"], stored["L"], stored["N"])
    assert probe.coefficients.tolist() == stored["coefficients"]


@pytest.mark.parametrize("path", [RELEASE / "shots.npz", SECOND / "noisy.npz"], ids=["1", "2"])
def test_the_same_command_saves_every_array_of_the_released_shots(path, cli, tmp_path):
    assert cli(*surface.FILES[path.name].split(), "--out", tmp_path / "new.npz").status == 0
    with np.load(path) as old, np.load(tmp_path / "new.npz") as new:
        assert old["format_version"] == 1 + ("channel" in old)
        assert old.get("channel") == new.get("channel")
        for name in old.keys() - {"format_version", "channel"}:
            # The sampler is documented to 1e-5 in probability, and the intervals to a few percent.
            tolerance = 1e-3 if name.endswith("intervals") else 1e-6
            np.testing.assert_allclose(new[name], old[name], rtol=0, atol=tolerance, err_msg=name)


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
