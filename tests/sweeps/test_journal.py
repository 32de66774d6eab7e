import pandas
import pytest

import jaxqse as qse

COUNTING = {"methods": "counting", "task": "amplitude", "shots": 0}


@pytest.mark.parametrize("digits", ["%.9g", "%.9f", "%.5g", "%.4f", "%.6e"])
@pytest.mark.parametrize("amplitude", [None, 2**-0.5, 1 / 30])
def test_a_sweep_saved_again_with_fewer_digits_resumes(tmp_path, digits, amplitude):
    options = COUNTING | {"amplitude": amplitude, "out": (out := tmp_path / "a.csv")}
    qse.sweep(4, [15, 16], **options)
    pandas.read_csv(out).to_csv(out, index=False, float_format=digits, lineterminator="\n")
    with pytest.warns(UserWarning, match="resumed 2 of the rows with fewer digits"):
        assert qse.sweep(4, [15, 16, 17], **options).resumed == 2
    assert len(qse.read_sweep(out)) == 3


@pytest.mark.parametrize(("held", "asked"), [(0.5, 0.52), (0.5, 0.5 + 1e-9), (1, 0.96), (0, 1e-4)])
def test_a_row_does_not_stand_for_a_nearby_amplitude(tmp_path, held, asked):
    qse.sweep(4, 15, amplitude=held, out=tmp_path / "a.csv", **COUNTING)
    assert qse.sweep(4, 15, amplitude=asked, out=tmp_path / "a.csv", **COUNTING).resumed == 0
