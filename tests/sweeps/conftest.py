import pytest


@pytest.fixture
def assert_same_rows():
    """Sums may differ by rounding; every other cell, quantiles included, must be equal."""

    def check(found, expected):
        assert len(found) == len(expected) > 0
        for row, other in zip(found, expected, strict=True):
            sums = [name for name in row if name.startswith(("mean", "expected", "standard"))]
            close = {
                name: pytest.approx(other[name], rel=1e-10, abs=0) for name in sums if other[name]
            }
            assert row == other | close

    return check
