import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.bounds._closed_form import TOLERANCE, block_floor, closed_form_floor


@given(st.integers(2, 300), st.integers(1, 30_000))
def test_the_closed_form_is_just_below_the_least_over_every_number_of_boxes(d, n):
    least = block_floor(d, np.arange(n + 1), n - np.arange(n + 1)).min()
    assert least * (1 - 1.001 * TOLERANCE) <= closed_form_floor(d, n) <= least


@given(st.integers(2, 10**4), st.integers(0, 10**9), st.integers(0, 10**9))
def test_no_z_on_a_fine_grid_gives_a_higher_floor(d, boxes, w):
    m = d - 1
    L = boxes / m
    z = np.geomspace(1e-3, 1e3, 20_001) * (L + m)
    roots = np.sqrt((w + m) * (L + z) ** 2 + 4 * z * m**2) + (L + z + m) * np.sqrt(w + 1)
    assert block_floor(d, boxes, w) == pytest.approx((4 * m**2 * z / roots**2).max(), rel=1e-4)
