"""Whole rows are converted at once where possible. That must never change what a cell means."""

import pytest
from hypothesis import example, given, settings, strategies as st

from jaxqse.inputs.files._text_cells import number, numbers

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
