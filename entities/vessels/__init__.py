"""Fleets made of individual vessels, which sail from port, choose a ground, fill their holds and come home.

A fleet with `trips` in its scenario is such a fleet. Each vessel goes round three stages (`TripStage`)::

                chooses a ground               full hold, a limit,
                and sails                      a closure, or tied up
    in_port ----------------------->  out  ---------------------------> homeward
    rests, or waits                   steams out,                       steams home
       ^                              then fishes                          |
       +------------------------- lands its catch -------------------------+

`VesselScheduler` moves all vessels forward in *steps*. A step normally lasts from midnight to midnight::

    +-> plan the step  1. Bring the limits on days at sea up to date.         days_at_sea.py
    |                  2. Recall vessels that are tied up or shut out.        trips.py
    |                  3. On Mondays, auction leases of individual quota.     itq.py, lease_market.py
    |                  4. Vessels that are ready choose a ground and sail.    trips.py, ground_choice/
    |                  5. Shorten the step if something is due sooner.        scheduler.py
    |                  6. Solve how long each vessel fishes in the step.      step.py, trip_constraints.py
    |                  7. Make those times the fleet's effort.                step.py, vessel_fleet.py
    |
    |   time passes    The engine applies the catch equation to all fleets,
    |                  and each vessel is credited with its share.            step.py
    |
    |   end the step   1. Vessels note the catch rates that they met.         ground_choice/memory.py
    |                  2. Vessels that have finished fishing turn for home.   trips.py
    +----------------- 3. Vessels that have reached port land their catch.    logbook.py

Start with `state.py`, which explains how the arrays are indexed, and then read `scheduler.py`. The scenario
keys are in `settings.py`, and `fleet_vessels.py` gathers the state of one fleet. The rules are described for
users in docs/vessels.md and docs/model.md.
"""
