import pytest
from numpy.testing import assert_allclose

import jaxqse as qse

UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le")
U = [[-0.6, 0.8j], [-0.8, -0.6j]]


@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_keeps_its_minus_signs_and_names(read, encoding):
    assert_allclose(read("# |ψ⟩\n−0.6 0.8i\n−0.8 −0.6i".encode(encoding)), U)
    named = '{"ψ": [1, 0], "φ": [0, 1]}'.encode(encoding)
    assert_allclose(read(named, name="φ"), [0, 1])


@pytest.mark.parametrize("delimiter", [" ", ";"])
@pytest.mark.parametrize(
    ("title", "page"),
    [
        ("Größe", "cp1252"),
        ("2×2 Matrix{ComplexF64}:", "cp1252"),
        ("Měření 1", "cp1250"),
        ("Прогон 1", "cp1251"),
        ("2 кубита подряд", "cp1251"),
        ("実験3", "cp932"),
    ],
)
def test_a_title_in_a_windows_code_page_is_set_aside(read, title, page, delimiter):
    table = "-0.6 0.8i\r\n-0.8 -0.6i\r\n".replace(" ", delimiter)
    assert_allclose(read(f"{title}\r\n{table}".encode(page)), U)


@pytest.mark.parametrize(
    "text",
    [
        "–0.6,0.8\n–0.8,-0.6",  # without its first column, each of these would be a state
        "– 0.6,0.8\n– 0.8,-0.6",
        "– 0.6 0.8\n– 0.8 -0.6",
        "\xa0\xa0\xa00.6,0.8\n\xa0\xa0\xa00.8,-0.6",
        "(–0.6+0j),0.8\n(–0.8+0j),-0.6",
        "–0.6,–0.8\n0.8,-0.6",  # and these without their first row
        "0\xa01\n1 0",
        "–0.001\n0.6\n0.8",
    ],
)
def test_a_code_pages_dash_or_space_in_a_number_is_never_taken_for_a_label(read, text):
    with pytest.raises(ValueError, match=r"line 1: .*save the file as UTF-8"):
        read(text.encode("cp1252"))


def test_utf_16_with_no_mark_and_no_plain_first_character_is_refused(read):
    with pytest.raises(ValueError, match="if it is text, save it as UTF-8"):
        read("−0.6 0.8".encode("utf-16-le"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_included_file_is_decoded_as_its_program_is(tmp_path, qiskit, encoding):
    (tmp_path / "own.inc").write_text("gate flip a { U(pi, 0, pi) a; }", encoding)
    program = 'OPENQASM 2.0; include "own.inc"; qreg q[1]; flip q[0];'
    (tmp_path / "x.qasm").write_text(program, encoding)
    assert_allclose(abs(qse.load(tmp_path / "x.qasm")), [0, 1], atol=1e-15)
