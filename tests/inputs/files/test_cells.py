"""What a cell means. Whole rows are converted at once where possible, which must not change it."""

import pytest
from hypothesis import example, given, settings, strategies as st

from jaxqse.inputs.files._cells import number, numbers

PIECES = [*"01259.e+-ij()_ ", "im", " + ", " - ", "0.5", "1e999", "nan", "inf"]
cells = st.one_of(
    st.lists(st.sampled_from(PIECES), max_size=6).map("".join),
    st.sampled_from(["1", "(1+0j)", "0.5-2i", "1.0 - 2.0im"]),
)


@settings(max_examples=1000)
@given(st.lists(cells, min_size=1, max_size=3))
@example(["1.0 + 2.0im", "im"])
@example(["1.0 + 2.0im", "1e + 5"])
@example(["1.0 + 2.0im", "1 - 2"])
@example(["(1+2j)", "(0.5)"])
@example(["1_0"])
def test_a_row_means_what_its_cells_mean(row):
    expected = [number(cell) for cell in row]
    if None in expected:
        with pytest.raises(ValueError, match="file, line 7"):
            numbers("file", 7, row)
    else:
        assert numbers("file", 7, row).tolist() == expected


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("(1+2j)", 1 + 2j), ("1+2i", 1 + 2j), ("1.0 + 2.0im", 1 + 2j), ("1 + 2*I", 1 + 2j),
        ("1.5*^-3", 1.5e-3), ("-I", -1j), ("1-i", 1 - 1j), ("2i+1", 1 + 2j), ("1+-2j", 1 - 2j),
        ("0.5`20. - 1.5`*^-3*I", 0.5 - 1.5e-3j), ("1.0f0 - 2.0f-1im", 1 - 0.2j), ("1D-2", 0.01),
        ("0,5-1,5E-1i", 0.5 - 0.15j), ("I*0.5", 0.5j), (".5", 0.5), ("+5.", 5),
        ("1 2", None), ("1-2", None), ("1_0", None), ("nan", None), ("1e999", None), ("im", None),
        ("1,2,3", None), ("50%", None), ("", None), ("1i+2i", None), ("1/2", None),
    ],
)  # fmt: skip
def test_spellings_of_one_number(cell, value):
    assert number(cell) == value
