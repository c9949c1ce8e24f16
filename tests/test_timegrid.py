import pytest

from dkernel.errors import InputError
from dkernel.timegrid import Grid, Span, check_timezone

LONDON = Grid(1800, "Europe/London")


@pytest.mark.parametrize(("day", "slots"), [("2024-03-31", 46), ("2024-06-01", 48), ("2024-10-27", 50)])
def test_a_day_follows_the_clock_and_24_hours_do_not(day, slots):
    midnight = LONDON.tick(day, "origin")
    assert LONDON.after(midnight, Span.parse("1d")) - midnight == slots
    assert LONDON.after(midnight, Span.parse("24h")) - midnight == 48


def test_a_day_whose_midnight_is_skipped_starts_at_one():
    grid = Grid(3600, "America/Santiago")
    assert grid.time(grid.tick("2024-09-08", "origin")).isoformat() == "2024-09-08T01:00:00-03:00"


def test_an_hourly_grid_may_sit_on_the_half_hour_of_utc():
    grid = Grid(3600, "Asia/Kolkata", phase=1800)
    assert grid.time(grid.tick("2024-01-01T07:00", "origin")).isoformat() == "2024-01-01T07:00:00+05:30"


@pytest.mark.parametrize(
    ("when", "message"),
    [("01/02/2024", "not a time"), ("2024-10-27T01:30", "UTC offset"), ("2024-01-01T00:10", "30min interval")],
)
def test_a_doubtful_time_is_refused(when, message):
    with pytest.raises(InputError, match=message):
        LONDON.tick(when, "origin")


def test_a_city_suggests_its_zone():
    with pytest.raises(InputError, match="Europe/Zurich"):
        check_timezone("Zurich")
