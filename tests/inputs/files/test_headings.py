import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxqse as qse


def test_a_state_may_have_its_imaginary_parts_first():
    state = qse.load(Path(__file__).parent / "cases" / "state_im_re.csv")
    assert_allclose(state, [0.36, 0.48j, -0.64, 0.48j])


@pytest.mark.parametrize(
    "text",
    [
        "im,re\n0,0.6\n0.8,0",
        "Imag(psi);Real(psi)\n0;0,6\n0,8;0",
        "amp_re,amp_im\n0.6,0\n0,0.8",
        ",imaginary,real\n0,0.0,0.6\n1,0.8,0.0",
        "basis im re\n|0> 0 0.6\n|1> 0.8 0",
        "basis;im;re\n|0>;0;0,6\n|1>;0,8;0",
        "re,im,note\n0.6,0,ground\n0,0.8,first excited",
        "re,im,label\n0.6,0,|0>\n0,0.8,|1>",
        'im;note;re\n0;"a; b";0,6\n0,8;;0',
        "index,re,im,run\n0,0.6,0,7a\n1,0,0.8",
        "index,re+im\n0,0.6+0i\n1,0+0.8i\n2,0+0i",
        json.dumps({"columns": ["im", "re"], "index": [0, 1], "data": [[0, 0.6], [0.8, 0]]}),
    ],
)
def test_the_header_says_which_column_is_the_real_part(read, text):
    assert_allclose(read(text)[:2], [0.6, 0.8j])


@pytest.mark.parametrize("line", ["-,-", "about 0,0.36"])
def test_a_stray_line_below_a_header_of_parts_is_named(read, line):
    with pytest.raises(qse.Refusal, match=f"line 2: '{line.replace(',', ', ')}' is neither"):
        read(f"im,re\n{line}\n0.48,0\n0,-0.64\n0.48,0")


def test_a_column_of_parts_is_never_an_index(read):
    assert_allclose(read("re,im\n0,0.0\n1,0.0"), [0, 1])


@pytest.mark.parametrize(
    "text",
    [
        "|00>,0.6\n|10>,0.8\n|01>,0.0\n|11>,0.0",
        "|00>,0.6\n|11>,0.8",
        "c1,c0\n0.6,0.8",
        json.dumps({"columns": [0], "index": [1, 0], "data": [[0.6], [0.8]]}),
    ],
)
def test_labels_that_do_not_count_up_move_nothing_and_give_a_warning(read, text):
    assert_allclose(read(text, warns="do not count up")[:2], [0.6, 0.8])


@pytest.mark.parametrize("labels", ["00 01 10 11", "00 01 02 10", "1 2 3 4"])
def test_labels_that_count_up_in_any_base_give_no_warning(read, labels):
    assert read("".join(f"|{label}>,0.5\n" for label in labels.split())).shape == (4,)
