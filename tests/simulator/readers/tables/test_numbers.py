import numpy as np
import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.numbers import NumberReader


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12,5", ",2", "1.234", "1.234,5"], [12.5, 0.2, 1234, 1234.5]),
        (["12.5", "1,234", "1,234.5", "1.234"], [12.5, 1234, 1234.5, 1.234]),
        (["0,125", "1,125"], [0.125, 1.125]),
        (["987", "1,012"], [987, 1012]),
        (["987", "1.012"], [987, 1012]),
        (["1.125", "2.250"], [1.125, 2.25]),
        (["1\xa0234,5", "1'234,5"], [1234.5, 1234.5]),
        (["−3", "(3)", "3-", "１２", "1,5E+02"], [-3, -3, -3, 12, 150]),
        (["523 W/m²", "1.02 kW/m²"], [523, 1020]),
        (["1e308", "nan", "5"], [np.nan, np.nan, 5]),
        (["", "n/a", "inf", "1_0", "about 3", "1.2.3"], [np.nan] * 6),
    ],
)
def test_numbers_are_read_as_their_writer_meant(cells, expected):
    np.testing.assert_allclose(NumberReader("a.csv", []).read(cells), expected)


def test_another_column_proves_the_decimal_mark():
    assert NumberReader("a.csv", ["21,5"]).read(["1,125"]) == [1.125]


def test_a_comma_that_reads_either_way_is_refused():
    with pytest.raises(InputError, match="decimals or thousands"):
        NumberReader("a.csv", []).read(["1,125", "2,250"])
