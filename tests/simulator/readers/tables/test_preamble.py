import pytest

from voltroom_simulator.readers.tables.metadata import site, statements


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ("-33.45", "-70.675"),
        ("33,45 S", "70,675° W"),
        ("33.45 South", "70.675 degrees West"),
        ("33°27'S", "70° 40' 30\" W"),
        ("-33° 27′", "70°40′30″W"),
        ("S 33.45", "W70.675"),
    ],
)
def test_a_site_in_the_south_and_west_is_there_however_it_is_written(latitude, longitude):
    lines = statements([[f"Latitude: {latitude}"], [f"Longitude: {longitude}"]])
    assert site(lines) == pytest.approx((-33.45, -70.675))


def test_the_word_after_a_coordinate_is_no_hemisphere():
    assert site(statements([["Lat 18.79 N, Lon 98.98 station 4"]])) == (18.79, 98.98)
