import numpy as np
import pytest

from jaxtraffic.numerics.extrapolation import extrapolate, observed_order

SPACINGS = 0.1 * 0.5 ** np.arange(4)


def test_observed_order():
    assert observed_order(2 - SPACINGS**1.5) == pytest.approx(1.5)
    assert observed_order(1 / SPACINGS) == pytest.approx(-1)
    assert observed_order([1, 2, 1.5]) is None


def test_removes_the_stated_terms_and_covers_the_next():
    values = 2 - SPACINGS**0.5 + 3 * SPACINGS
    assert extrapolate(values, (0.5, 1)).value == pytest.approx(2, abs=1e-13)
    for count in 3, 4:
        limit, error = extrapolate((values + SPACINGS**2)[:count], (0.5, 1))
        assert 0 < abs(limit - 2) < error
    assert error == pytest.approx(2 * (4 - 1) * abs(limit - 2))  # one grid coarser, the h² term is four times as large
