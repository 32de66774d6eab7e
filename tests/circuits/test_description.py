import json
import sys

import numpy as np
import pytest

from jaxqse.circuits import experiment
from jaxqse.circuits._description import is_description, read_description
from tests.hardware.test_counts import PROBE, through_a_file


@pytest.fixture(scope="module")
def e():
    return experiment(PROBE, np.eye(2))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_reads_back_however_it_was_saved_again(e, encoding, tmp_path):
    path = tmp_path / "e.json"
    path.write_text(e._description.text())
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
    path.write_text(e._description.text())
    with pytest.raises(ValueError, match=message):
        read_description(through_a_file(change(json.loads(path.read_text())), path))


def test_counts_are_decoded_without_qiskit_and_building_asks_for_it(e, tmp_path, monkeypatch):
    (tmp_path / "e.json").write_text(e._description.text())
    for name in [name for name in sys.modules if name.partition(".")[0] == "qiskit"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert read_description(tmp_path / "e.json").decode({"000001": 4}).shots == 4
    with pytest.raises(ImportError, match=r"needs Qiskit: pip install qiskit"):
        experiment(PROBE, np.eye(2))
