import pytest

from dkernel.wording import number


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1020.4, "1,020"),
        (999.7, "1,000"),
        (99.97, "100"),
        (0.000123456, "0.000123"),
        (-0.0, "0"),
        (2.5, "2.5"),
        (1e300, "1e+300"),
    ],
)
def test_ordinary_numbers_have_no_exponent(value, text):
    assert number(value) == text
