from pathlib import Path

import numpy as np
import pytest

import jaxqse as qse
from jaxqse._core._errors import Refusal
from jaxqse.experiments._run import Request, Run, run_without_noise
from jaxqse.experiments._saved_shots import read_shots, write_shots

RELEASED = Path(__file__).parents[1] / "released" / "ac333d7" / "shots.npz"


def refusal(path):
    with pytest.raises(ValueError, match=f"cannot read the shots in .*{path.name}") as caught:
        read_shots(path)
    assert isinstance(caught.value, Refusal)
    return str(caught.value)


def test_a_released_file_opens_whole():
    saved = read_shots(RELEASED)
    with np.load(RELEASED) as stored:
        np.testing.assert_array_equal(saved.states, stored["states"])
        np.testing.assert_array_equal(saved.truth, stored["truth"])
        np.testing.assert_array_equal(saved.probe.coefficients, stored["coefficients"])
        assert (saved.probe.d, saved.probe.queries, stored["format_version"]) == (8, 400, 1)
    assert saved.noise is None
    assert saved.conclusive.tolist() == [True] * 12


def test_a_file_with_noise_gives_its_noisy_shots(tmp_path):
    path, noise = tmp_path / "shots.npz", qse.Channel.dephasing(2, 0.1 + 0.2)
    request = Request(qse.Probe.analytic(2, 4), np.eye(2)[0], 2, 0, 0.95, None, keep_states=True)
    noisy = {"states": np.eye(2)[::-1], "conclusive": np.array([False, True])}
    summary = {"channel": "dephasing", "strength": 0.1 + 0.2}
    write_shots(path, run_without_noise(request), Run(request, noise, summary, noisy))
    with np.load(path) as stored:
        entries = {name: stored[name] for name in stored.keys() - {"truth"}}
    np.savez(path, **entries)
    saved = read_shots(path)
    assert saved.states.tolist() == [[0, 1], [1, 0]]
    assert saved.conclusive.tolist() == [False, True]
    assert (saved.noise.name, saved.noise.strength) == ("dephasing", 0.1 + 0.2)
    assert saved.truth is None
    assert entries["format_version"] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade jaxqse"),
        ({"format_version": 0}, "no format version 0"),
        ({"format_version": 2}, "no array 'channel'"),
        ({"format_version": 2, "channel": "thermal", "strength": 0.1}, "choose from depolarizing"),
        ({"format_version": None}, "does not hold saved shots"),
        ({"states": None}, "no array 'states'"),
        ({"states": np.eye(4)}, "shape (4, 4), not (shots, 8)"),
        ({"states": np.full((2, 8), np.nan)}, "norm nan"),
        ({"states": np.array([{}], object)}, "pickled"),
        ({"coefficients": np.ones(26)}, "'coefficients' holds a vector of norm 5.09"),
        ({"d": "eight"}, "not whole numbers"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_with_its_cause(tmp_path, change, message):
    with np.load(RELEASED) as stored:
        entries = {name: x for name, x in ({**stored} | change).items() if x is not None}
    np.savez(tmp_path / "shots.npz", **entries)
    assert message in refusal(tmp_path / "shots.npz")


def test_a_cut_or_corrupted_file_is_refused(tmp_path):
    path, whole = tmp_path / "shots.npz", RELEASED.read_bytes()
    for size in (0, 3, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        assert "truncated" in refusal(path)
    inside = whole.index(b"states.npy") + 400
    path.write_bytes(whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :])
    assert "'states' in it is truncated or damaged" in refusal(path)
