"""Small tables, where titles, labels and entries are easily confused, and faulty ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n1,0", [[0, 1], [1, 0]]),  # not a header, an index, or decimal commas
        ("0 -i\ni 0", [[0, -1j], [1j, 0]]),
        ("0, -1j\n1j, 0", [[0, -1j], [1j, 0]]),
        ("1,0;\n0,1;", [[1, 0], [0, 1]]),
        (",0,1\n0,0,1\n1,1,0", [[0, 1], [1, 0]]),
        ("0,1\n0,1\n1,0", [[0, 1], [1, 0]]),
        ("0,0,1\n1,1,0", [[0, 1], [1, 0]]),
        ("   0  1\n0  0  1\n1  1  0", [[0, 1], [1, 0]]),
        ('"","V1","V2"\n"1",0,1\n"2",1,0', [[0, 1], [1, 0]]),
        ("Pauli X,,\n,,\n,0,1\n,1,0", [[0, 1], [1, 0]]),
        ("Run 3\n0 1\n1 0", [[0, 1], [1, 0]]),
        ("2 qubit gate\n0 1\n1 0", [[0, 1], [1, 0]]),
        ("[0, 1]\n[1, 0]", [[0, 1], [1, 0]]),
        ("0.6 -0.8j\n0.8 +0.6j", [[0.6, -0.8j], [0.8, 0.6j]]),
        ("0.6 +0j 0 +0.8j\n0.8 +0j 0 -0.6j", [[0.6, 0.8j], [0.8, -0.6j]]),
        ("0,6 0,8\n0,8 -0,6", [[0.6, 0.8], [0.8, -0.6]]),
        ("0,6\n0,8", [0.6, 0.8]),
        ("```csv\n0,1\n1,0\n```", [[0, 1], [1, 0]]),
        ('{\n// a state\n"psi": [0, 1,],\n}', [0, 1]),
        ("0.6 -0.8j", [0.6, -0.8j]),
        ("d = 2\npsi = [0.6 0.8]", [0.6, 0.8]),
        ("array([0.6+0.j, 0. +0.j,\n       0. +0.8j])", [0.6, 0, 0.8j]),
        ("0,0+1,0i\n0,0+0,0i", [1j, 0]),
        ("0\n1\n0\n0", [0, 1, 0, 0]),
        ("0\n0.6\n0.8\n0", [0, 0.6, 0.8, 0]),
        (",0\n0,0\n1,1", [0, 1]),
        (",amplitude\n0,1\n1,0", [1, 0]),
        ("state,amplitude\n00,0.6\n01,0\n10,0\n11,0.8", [0.6, 0, 0, 0.8]),
        ("re,im\n0.6,0\n0,0.8", [0.6, 0.8j]),
        ("[0.5+0.j 0.0+0.5j\n 0.5+0.j 0.5+0.j]", [0.5, 0.5j, 0.5, 0.5]),
        ("[[0.6, 0], [0, 0.8]]", [0.6, 0.8j]),
        ("[[0.6, 0], [0, 0], [0, 0.8]]", [0.6, 0, 0.8j]),
        ("[[0.6, 0.8], [-0.8, 0.6]]", [[0.6, 0.8], [-0.8, 0.6]]),
        ("[[1, 0], [0, [0, 1]]]", [[1, 0], [0, 1j]]),
        ("{{Complex[0, 1], 0}, {0, 1}}", [[1j, 0], [0, 1]]),
    ],
)
def test_small_tables_are_not_mistaken_for_one_another(read, text, expected):
    assert_allclose(read(text), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("0,1\n0.6,0.8", [0.6, 0.8], "took 0, 1 as the header"),
        ("0,0.6\n1,0.8", [0.6, 0.8], "took 0, 1 as the index"),
        ("0\n0.0\n1.0", [0, 1], "as a label, so d = 2"),
        ("0\n0.5\n0.5\n0.5\n0.5", [0.5] * 4, "as a label, so d = 4"),
        ("0\n0.48\n0.64\n0.6", [0, 0.48, 0.64, 0.6], "as an entry, so d = 4"),
        ("O\n1\n0\n0", [1, 0, 0], "took 'O' as a heading, so d = 3"),
        ("[[1, 0], [0, 0]]", [1, 0], "could be a density matrix"),
    ],
)
def test_a_likely_but_uncertain_reading_is_announced(read, text, expected, note):
    assert_allclose(read(text, warns=note), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n\n", "is empty"),
        ("# nothing\n", "is empty"),
        (b"1 0\n0 \x00\x01", r"is binary \(line 2"),
        ("1 0\n0 1".encode("utf-16")[:-1], "line 2: .* has a byte that is not Unicode"),
        ("# note\n1,0,0\n0,1\n0,0,1", "line 3: ragged rows: this one has 2 entries, but line 2"),
        ("1,0,0\n0,1,0\n0,0", "line 3: ragged.*truncated"),
        ("1,0,0\n0,1,0", "not square: it has 2 rows of 3 entries.*truncated"),
        ("1,0\n\n0,abc", "line 3: 'abc' is not a number"),
        ("abc,0.8\n0.8,0.6", "line 1: 'abc' is not a number"),  # not a title above a state
        ("0.6,abc\n0.8,0.6", "line 1: 'abc' is not a number"),
        ("0.6x,0.8x\n0.8,0.6", "line 1: '0.6x' is not a number"),
        ("0.0.1\n0.6\n0.8", "line 1: '0.0.1' is not a number"),
        ("#N/A\n0.6\n0.8", "line 1: '#N/A' is not a number"),
        ("nan\n0.6\n0.8", "line 1: 'nan' is not a finite number"),
        ("1,0,0\n0,,0\n0,0,1", "line 2: a cell is empty"),
        ("0\n0.6\n0.8", "line 1: the first 0 is ambiguous"),
        ("0.5 -0.5j 0.5 +0.5j", "line 1: the spacing is ambiguous"),
        ("0.6 0\n0 0.8\n0 0", "real and imaginary parts"),
        ("U = [0 1; 1i 0]'", 'line 1: "\'" follows the array'),
        ("{{1, 0},\n {0, 1", "line 2: the file is truncated"),
        ("{{1, 0},\n {0}}", "line 2: ragged"),
        (str(np.eye(40)), r"line \d: .*abridged"),
        ("[[1, 0],\n [0, 1, 0]]", r"at \[1\]: ragged"),
        ('{"U": [[1, 0],\n [0,\n null]]}', r"at \['U'\]\[1\]\[1\]: 'null' is not a number"),
        ("[[1, 0],\n [0, NaN]]", r"at \[1\]\[1\]: 'NaN' is not a finite number"),
        ("[[true, 0], [0, 1]]", r"at \[0\]\[0\]: 'true' is not a number"),
        ('{"U": [[1, 0],\n [0,', "truncated or damaged: it ends at line 2"),
        ('{"U": [[0, 1], [1, 0]], "U": [[1, 0], [0, 1]]}', "the key 'U' occurs twice"),
        ('{"U": [[1, 0], [0, 1]], "psi": [1, 0]}', "several candidates"),
        (pd.DataFrame(np.eye(2)).to_json(), "rows and columns are ambiguous"),
        ("0.5 0.5\n0.5 0.5", "is a density matrix"),
        ("[0.5 0.5\n 0.5 0.5]", "is a density matrix"),
        ("0.6\n(0.8)", "line 2: .* brackets may mean a negative number"),
        ("1,0;0,1", "line 1: the commas are ambiguous"),
        (",psi\n0,\n1,0.6\n2,0.8", "line 2: ragged"),
        (",1\n1,0", "line 1: a cell is empty"),
        (
            '{"U": [[null, 0], [0, 1]], "note": "x"}',
            r"at \['U'\]\[0\]\[0\]: 'null' is not a number",
        ),
        ("0 0 0", "zero vector"),
        ("1", "d must be at least 2"),
    ],
)
def test_faults_are_named_with_their_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
