"""Tests the conversions between dates, decimal years and ticks."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from limanda.sim.clock import TICKS_PER_YEAR, days_after, to_date, to_epoch_days, to_tick, to_yearly_date
from support import refused


@given(st.dates(dt.date(1, 1, 1), dt.date(9000, 12, 31)))
def test_every_date_comes_back_from_its_tick(date):
    tick = to_tick(date)
    assert to_date(tick) == date
    assert to_epoch_days(np.array([tick]))[0] == (date - dt.date(1970, 1, 1)).days


def test_a_date_lies_proportionally_within_its_month():
    assert to_tick("1960-07-01") == to_tick(1960.5)
    assert to_tick("1961-04-16") - 1961 * TICKS_PER_YEAR == TICKS_PER_YEAR * 7 // 24
    assert to_tick(1960.4) * 10 == 19604 * TICKS_PER_YEAR


def test_a_yearly_date_keeps_its_day_in_a_leap_year():
    assert [to_date(to_yearly_date("02-28").tick(year)).day for year in (2003, 2004)] == [28, 28]


@pytest.mark.parametrize("date", ["1960-13-01", "1961-02-29", "May", True, float("nan"), -4])
def test_what_is_no_date_is_refused(date):
    with refused("expected a date"):
        to_tick(date)


@given(st.dates(dt.date(100, 1, 1), dt.date(8900, 12, 31)), st.integers(-4000, 4000))
def test_days_are_those_of_the_calendar(date, days):
    later = to_tick(date + dt.timedelta(days))
    assert days_after(to_tick(date), days) == later
    assert days_after(np.array([to_tick(date)]), np.array([days])) == later


def test_noon_stays_noon_in_a_month_of_another_length():
    def noon(day):
        return (to_tick(day) + to_tick(day + dt.timedelta(1))) // 2

    assert days_after(noon(dt.date(2004, 1, 30)), 30) == noon(dt.date(2004, 2, 29))
    assert days_after(to_tick("2004-02-28"), 2.5) == noon(dt.date(2004, 3, 1))
