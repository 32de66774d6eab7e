import io
import json
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.inputs.files._decoding import plain_text
from jaxqse.inputs.files._text import read_text


def savetxt(A, **options):
    file = io.StringIO()
    np.savetxt(file, A, **options)
    return file.getvalue()


def printed(A, show):
    with np.printoptions(precision=17, threshold=sys.maxsize):
        return show(A)


def table(cell, delimiter, end="\n"):
    return lambda A: "".join(delimiter.join(map(cell, row)) + end for row in A.tolist())


def spelled(z, space="", unit="i"):
    return f"{z.real!r}{space}{'-' if z.imag < 0 else '+'}{space}{abs(z.imag)!r}{unit}"


def mathematica(z):
    return re.sub(r"e(-?)\+?0*", r"*^\1", spelled(z, " ", "*I"))


def braces(A):
    rows = ("{" + ",\n  ".join(map(mathematica, row)) + "}" for row in A.tolist())
    return "(* Created with the Wolfram Language *)\n{" + ", \n ".join(rows) + "}"


def pairs(A):
    return np.stack([A.real, A.imag], -1).tolist()


def german(z):
    return spelled(z).replace(".", ",").upper().replace("I", "i")


def labelled(A):
    rows, columns = ([f"|{k:b}>" for k in range(size)] for size in A.shape)
    return pd.DataFrame(A, rows, columns).to_csv()


matlab_csv = table(spelled, ",")
FORMS = {
    "savetxt": savetxt,
    "savetxt commas": lambda A: savetxt(A, delimiter=",", header="my gate", footer="end"),
    "numpy str": lambda A: printed(A, str),
    "numpy repr": lambda A: printed(A, repr),
    "python list": lambda A: f"U = np.array({A.tolist()})",
    "pandas": lambda A: pd.DataFrame(A).to_csv(),
    "pandas no index": lambda A: pd.DataFrame(A).to_csv(index=False),
    "pandas no header": lambda A: pd.DataFrame(A).to_csv(header=False),
    "pandas named index": lambda A: pd.DataFrame(A).to_csv(index_label="state"),
    "pandas tabs": lambda A: pd.DataFrame(A).to_csv(sep="\t"),
    "pandas semicolons": lambda A: pd.DataFrame(A).to_csv(sep=";", decimal=","),
    "pandas kets": labelled,
    "matlab csv": matlab_csv,
    "matlab display": lambda A: "U =\n\n" + table(lambda z: spelled(z, " "), "   ")(A),
    "matlab wide display": lambda A: (
        "U =\n"
        + "".join(
            f"\n  Column {k + 1}\n\n" + table(lambda z: spelled(z, " "), "")(A[:, [k]])
            for k in range(A.shape[1])
        )
    ),
    "matlab literal": lambda A: "U = [" + table(spelled, " ", ";")(A)[:-1] + "];",
    "matlab literal lines": lambda A: "U = [\n" + table(spelled, ", ")(A) + "];",
    "excel": lambda A: "sep=;\r\n" + table(german, ";", "\r\n")(A) + ";;;\r\n",
    "excel tabs": table(german, "\t"),
    "excel quoted": table(lambda z: f'"{german(z)}"', ","),
    "julia writedlm": table(lambda z: spelled(z, " ", "im"), "\t"),
    "julia display": lambda A: (
        "{}×{} Matrix{{ComplexF64}}:\n".format(*A.shape)
        + table(lambda z: spelled(z, "", "im"), "  ")(A)
    ),
    "julia literal": lambda A: (
        "ComplexF64[" + table(lambda z: spelled(z, " ", "im"), " ", "; ")(A)[:-2] + "]"
    ),
    "mathematica csv": table(lambda z: f'"{mathematica(z)}"', ","),
    "mathematica table": table(mathematica, "\t"),
    "mathematica braces": braces,
    "c++": table(lambda z: f"({z.real!r},{z.imag!r})", " "),
    "fortran": table(lambda z: f"( {z.real:.17E}, {z.imag:.17E})".replace("E", "D"), "  "),
    "json pairs": lambda A: json.dumps(pairs(A), indent=1),
    "json named": lambda A: json.dumps({"qubits": 2, "note": "x", "U": pairs(A)}),
    "json parts": lambda A: json.dumps({"real": A.real.tolist(), "imag": A.imag.tolist()}),
    "json objects": lambda A: json.dumps(
        A.tolist(), default=lambda z: {"re": z.real, "im": z.imag}
    ),
    "json strings": lambda A: json.dumps(A.tolist(), default=str),
    "title and comments": lambda A: (
        "Gate for run 12, 2 qubits\n\n% first\n" + matlab_csv(A).replace("\n", " # row\n\n")
    ),
    "unicode minus": lambda A: " " + matlab_csv(A).replace("-", "−"),
}
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_matrix_untransposed_and_unconjugated(read, U, form):
    assert_allclose(read(FORMS[form](U), ".CSV"), U, rtol=0, atol=1e-15)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(
    d=st.integers(2, 6),
    seed=st.integers(0, 2**32 - 1),
    kind=st.sampled_from(["haar", "real", "monomial", "near identity"]),
    part=st.sampled_from([np.s_[:, :], np.s_[:1], np.s_[:, :1]]),
    encoding=st.sampled_from(ENCODINGS),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_random_matrices_and_states_survive_every_form(
    tmp_path_factory, d, seed, kind, part, encoding, end
):
    rng = np.random.default_rng(seed)
    A = {
        "haar": lambda: unitary_group.rvs(d, random_state=rng),
        "real": lambda: np.linalg.qr(rng.normal(size=(d, d)))[0],
        "monomial": lambda: np.eye(d)[rng.permutation(d)] * rng.choice([1, -1, 1j, -1j], d),
        "near identity": lambda: np.linalg.qr(np.eye(d) + 1e-7j * rng.normal(size=(d, d)))[0],
    }[kind]().astype(complex)[part]
    path = tmp_path_factory.getbasetemp() / "round-trip"
    for form, write in FORMS.items():
        path.write_bytes(write(A).replace("\r\n", "\n").replace("\n", end).encode(encoding))
        assert_allclose(qse.load(path), A.squeeze(), rtol=0, atol=1e-15, err_msg=form)


PIECES = [*'0001125.,,;;  \t\n\n\r+-ijIe*^`()[]{}"#%=:/|', "im", "nan", "1e999", "0.6", "0.8", "U"]
near_misses = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda x: "".join(x).encode())


@st.composite
def damaged_files(draw):
    text = FORMS[draw(st.sampled_from(sorted(FORMS)))](np.array([[0.6, 0.8j], [0.8, -0.6j]]))
    start = draw(st.integers(0, len(text)))
    end = draw(st.sampled_from([start, start + 1, start + 5, len(text)]))
    return (text[:start] + draw(st.sampled_from(["", *PIECES])) + text[end:]).encode()


@settings(max_examples=600)
@given(st.one_of(st.binary(), near_misses, damaged_files()), st.sampled_from([".txt", ".json"]))
@example(b"[" * 100_000, ".json")
@example(b"1e308 1e308\n1e308 -1e308", ".txt")
def test_arbitrary_bytes_give_a_valid_result_or_our_own_error(tmp_path_factory, data, suffix):
    path = tmp_path_factory.getbasetemp() / f"bytes{suffix}"
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            A = qse.load(path)
        except ValueError as error:
            A = error
    if isinstance(A, ValueError):
        assert isinstance(A, qse.Refusal)
        assert path.name in str(A)
        assert "\n" not in str(A)
    else:
        assert_allclose(A.conj().T @ A, np.eye(len(A)) if A.ndim == 2 else 1, atol=1e-10)


@pytest.mark.parametrize("decimals", [3, 4])
@pytest.mark.parametrize("d", [2, 64])
def test_rounded_digits_give_the_nearest_unitary_and_its_distance(read, d, decimals):
    from scipy.linalg import polar

    typed = unitary_group.rvs(d, random_state=1).round(decimals)
    nearest = polar(typed)[0]
    distance = f"{np.linalg.norm(typed - nearest, 2):.2g}"
    found = read(matlab_csv(typed), warns=f"nearest unitary, at a distance of {distance}$")
    assert_allclose(found, nearest, atol=1e-13)


def test_a_rounded_state_is_normalised(read):
    found = read("0.707 0.707i", warns="normalised state, at a distance of 0.00015")
    assert_allclose(found, np.array([1, 1j]) / np.sqrt(2))


@pytest.mark.parametrize("text", ["1.02 0\n0 1", "1.02 0"])
def test_what_is_far_off_is_refused_with_the_threshold(read, text):
    with pytest.raises(ValueError, match=r"is 0\.02, past the threshold of 0\.01"):
        read(text)


def test_oversized_text_is_refused_from_the_file_size(tmp_path):
    path = tmp_path / "huge.csv"
    with open(path, "wb") as file:
        file.truncate(10**9)  # a hole: nothing is written
    with pytest.raises(ValueError, match=r"reading 1,000 MB .* past the limit of 8 GB"):
        qse.load(path)


def test_an_exact_file_keeps_every_bit(U):
    assert_array_equal(read_text("U", plain_text("U", savetxt(U).encode()), None), U)


OCTAVE_TEXT = """# Created by Octave
# name: U
# type: complex matrix
# rows: 2
# columns: 2
 (0.6,0) (0,0.8)
 (0.8,0) (0,-0.6)


# name: n
# type: scalar
4


# name: psi
# type: matrix
# rows: 2
# columns: 1
 0
 1
"""


def test_octave_text_has_named_variables(read):
    assert_array_equal(read(OCTAVE_TEXT, ".mat", name="U"), [[0.6, 0.8j], [0.8, -0.6j]])
    assert_array_equal(read(OCTAVE_TEXT, ".mat", name="psi"), [0, 1])
    with pytest.raises(ValueError, match="several candidates"):
        read(OCTAVE_TEXT, ".mat")
    with pytest.raises(ValueError, match="'U' has 1 of 2 rows"):
        read(OCTAVE_TEXT.partition(" (0.8,0)")[0], ".mat")


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="Octave is not installed")
def test_files_written_by_octave(tmp_path, U):
    literal = table(spelled, " ", ";")(U)
    script = f"""U = [{literal}]; n = 3; S = sparse(U);
        save('-v4', 'v4.mat', 'U'); save('-v6', 'v6.mat', 'U', 'n');
        save('-v7', 'v7.mat', 'U', 'n'); save('-v7', 'sparse.mat', 'S'); save('text.mat', 'U', 'n');
        csvwrite('U.csv', U); dlmwrite('U.tsv', U, '\\t');
        format long; f = fopen('shown.txt', 'w'); fputs(f, evalc('U')); fclose(f);
        f = fopen('literal.m', 'w'); fputs(f, mat2str(U, 17)); fclose(f);"""
    subprocess.run(["octave-cli", "-qf", "--eval", script], cwd=tmp_path, check=True)
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == 9
    for path in paths:
        assert_allclose(qse.load(path), U, rtol=0, atol=1e-15, err_msg=path.name)
