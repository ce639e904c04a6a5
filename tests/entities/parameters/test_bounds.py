"""Tests which settings are refused and which are accepted, on both sides of each bound."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import (
    CapEffort,
    Close,
    OpenAccess,
    Set,
    VonBertalanffy,
)
from support import GEAR, fishery, fleet, grounds, refused


def test_a_fleet_has_at_most_a_season_for_each_day():
    assert len(fleet(seasons=[1] * 366).seasons) == 366
    with refused("366"):
        fleet(seasons=[1] * 367)


@pytest.mark.parametrize("zero", [0, 0.0])
def test_a_positive_setting_may_not_be_zero(zero):
    with refused("initial", "above 0"):
        OpenAccess(initial=zero)


def test_lengths_may_be_in_metres():
    assert VonBertalanffy(recruit_length=0.1, k=0.3, max_length=0.6).asymptotes() == approx([0.6])


def test_only_a_date_without_a_year_must_repeat():
    assert not Close(at=2002, yearly=False).repeats
    with refused("comes every year"):
        Close(at="03-01", yearly=False)


@pytest.mark.parametrize(
    "entries",
    [
        [Close(at=2002, areas="A"), Close(at=2002, until=2003, areas=["A", "B"])],
        [Close(at=2002, areas="A", effort="lost"), Close(at=2002, areas="B", effort="moved")],
        [Close(at=2002, areas="A"), Set(at=2002, key="fleets.trawl.effort", value=5)],
        [Set(at=2002, key="fleets.trawl.effort", value=5), CapEffort(at=2002, effort=9)],
    ],
)
def test_entries_of_one_date_that_agree_are_let_through(entries):
    assert len(grounds(*entries).timeline) == 2


def test_changes_are_checked_one_on_top_of_another_before_the_run():
    first, second = (Set(at=year, key=f"{GEAR}.landed_fraction", factor=1.5) for year in (2002, 2003))
    trawl = fleet(gear={"landed_fraction": 0.5})
    assert fishery(second, trawl=trawl).timeline
    with refused("timeline.1", "from 0 to 1"):
        fishery(first, second, trawl=trawl)


def test_a_rule_that_gives_the_wrong_shape_is_told_the_right_one():
    with refused("expected one number"):
        fishery(trawl=fleet(lambda view: [1, 2])).run()
    with refused("expected numbers of shape", "3"):
        grounds(trawl=fleet(allocation=lambda view: np.ones(2))).run()
