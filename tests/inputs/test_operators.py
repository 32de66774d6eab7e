import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from jaxqse.inputs._operators import parse_good
from jaxqse.inputs._register import basis_label

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("text", "d", "indices"),
    [
        ("0,5", 8, [0, 5]),
        ("1**", 8, [4, 5, 6, 7]),
        ("*01, 2", 8, [1, 2, 5]),
        ("|110> 0b001 1x1", 8, [1, 5, 6, 7]),
        ("2-4", 8, [2, 3, 4]),
        ("10", 4, [2]),
        ("10", 12, [10]),
        ("1", 2, [1]),
        ("1", 16, [1]),
        ("10-10", 16, [10]),
    ],
)
def test_indices_ranges_and_bit_strings(text, d, indices):
    assert np.flatnonzero(parse_good(text, d)).tolist() == indices


def test_an_index_that_looks_like_a_short_bit_string_is_announced():
    with pytest.warns(UserWarning, match=r"index 10, \|1010>; a bit string would have 4 digits"):
        assert np.flatnonzero(parse_good("10", 16)).tolist() == [10]


@pytest.mark.filterwarnings("ignore:--good")
@given(st.integers(2, 2**12), st.booleans(), st.data())
def test_a_label_and_an_index_name_the_same_state(d, qubits, data):
    d = 2 ** (d % 12 + 1) if qubits else d
    index = data.draw(st.integers(0, d - 1))
    for text in (basis_label(index, d), str(index)):
        assert np.flatnonzero(parse_good(text, d)).tolist() == [index]


def test_labels_are_bit_strings_only_for_qubits():
    assert (basis_label(1, 8), basis_label(10, 12)) == ("001", "10")


@pytest.mark.parametrize(
    ("text", "d", "message"),
    [
        ("8", 8, "indices run from 0 to 7"),
        ("10", 8, "bit strings have 3 digits"),
        ("01", 8, "2 bits, but d = 8 has 3 qubits"),
        ("1*", 8, "2 bits, but d = 8 has 3 qubits"),
        ("1*", 6, "not a power of two"),
        ("001-011", 16, "leading zero"),
        ("100-111", 8, "out of range"),
        ("5-2", 8, "out of range"),
        ("-1", 8, "not an existing file"),
        ("", 8, "not an existing file"),
        ("absent.npy", 8, "not an existing file"),
    ],
)
def test_bad_lists_are_refused(text, d, message):
    with pytest.raises(ValueError, match=message):
        parse_good(text, d)


@pytest.fixture
def good(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def parse(content, d, name="good.txt"):
        (tmp_path / name).write_text(content)
        return parse_good(name, d)

    return parse


def test_a_file_holds_a_mask_a_projector_or_a_state(good):
    assert good("0\n1\n1\n0", 4).tolist() == [False, True, True, False]
    assert_allclose(good("[[1, 0], [0, 0]]", 2), [[1, 0], [0, 0]])
    assert_allclose(good("0.5 -0.5i\n0.5i 0.5", 2), [[0.5, -0.5j], [0.5j, 0.5]])
    assert_allclose(good("0.6, 0.8i", 2), [[0.36, -0.48j], [0.48j, 0.64]])


def test_a_rounded_projector_is_repaired(good):
    with pytest.warns(UserWarning, match="nearest projector, at a distance of 0.001"):
        assert_allclose(good("0.333 0.333 0.333\n" * 3, 3), np.full((3, 3), 1 / 3))


def test_bad_files_are_refused(good):
    with pytest.raises(ValueError, match=r"not a projector.* is 0\.5, past the threshold"):
        good("0.5 0\n0 0.5", 2)
    with pytest.raises(ValueError, match="dimension 2, but the state has d = 4"):
        good("1 0\n0 0", 4)
    with pytest.raises(ValueError, match="both states and a file"):
        good("1 0", 2, name="1")
