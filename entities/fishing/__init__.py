"""What fleets catch between one event and the next, and the restrictions under which they fish.

How much and where a fleet wants to fish is decided elsewhere, in `behaviour/`, `decisions/` and `vessels/`.
This folder turns that effort into catch. An *interval* is the time from one event to the next, in which no
fleet changes its yearly effort. Five classes follow from each other:

1. `FleetState` (fleet_state.py) has one fleet's gear, seasons, restrictions and present effort by area.
2. `AnnualRates` (rates.py) combines one stock's biology with the gear and seasons of all its fleets, for a
   whole year. The rates are for one unit of effort, so they stay valid when effort changes.
3. `IntervalRates` (rates.py) is the part of the `AnnualRates` that lies between two ticks.
4. `IntervalCatch` (interval_catch.py) applies the `IntervalRates` to given numbers of fish and given efforts.
   It solves Baranov's catch equation for the survivors and each fleet's yields, and changes no state.
5. `FishingDynamics` (dynamics.py) makes an `IntervalCatch` for every stock whenever the engine moves time on.
   It gives the survivors to the stock, and the yields back to each `FleetState`, which adds them to its
   totals for the year. If a quota runs out on the way, it ends the interval at that moment.

Start with `FishingDynamics.advance`. The other modules serve these five classes. `gear.py` and
`seasonal_effort.py` supply the rates, `restrictions.py` and `access.py` say where a fleet may fish,
`effort_limits.py` and `effort_schedule.py` how hard, `catch_history.py` gives the catch since an earlier
date, and `fast_paths.py` has quicker kinds of `IntervalCatch`.
"""
