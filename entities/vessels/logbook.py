"""The accounts of a fleet's vessels: each trip as it is landed, and each year."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import TripEnded, VesselFished
from limanda.entities.fishing.gear import DISCARDS, LANDINGS, REVENUE
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.state import TripEndReason, TripStage, put_rows
from limanda.sim.batch import Array, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, days_after
from limanda.sim.ragged_events import post_ragged_events

_END_REASON_NAMES = np.array([each.name for each in TripEndReason])


class VesselTotals(NamedTuple):
    """Over (replicate, vessel). The last two have an axis of stocks too."""

    days_fishing: Array
    days_at_sea: Array
    cost: Array
    catch: Array
    lease_income: Array


@define(eq=False)
class Logbook:
    """A day's `cost` is booked as it is fished. A vessel's own costs are booked as it lands its trip."""

    fleet_vessels: FleetVessels
    _totals_at_new_year: VesselTotals = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._totals_at_new_year = self._cumulative_totals(np.zeros(1))

    def land(self, some: Array) -> None:
        """Some boats have got home."""
        fleet_vessels, boats, parameters = (
            self.fleet_vessels,
            self.fleet_vessels.state,
            self.fleet_vessels.parameters,
        )
        days, km, returned, catch = (
            boats.trip_days_fishing[some],
            boats.trip_km[some],
            boats.ready_time[some],
            boats.catch_aboard.take(some, axis=0),
        )
        own = km * parameters.steaming_cost[some] + days * parameters.fishing_cost[some]
        cost, totals = own + boats.trip_effort_cost[some], fleet_vessels.fleet.totals
        if own.any():
            totals.cost = totals.cost + fleet_vessels.sum_by_area(some, own)
        boats.past_days_fishing[some] += days
        boats.past_days_at_sea[some] += returned - boats.departure_time[some]
        boats.past_cost[some] += cost
        put_rows(boats.past_catch, some, boats.past_catch.take(some, axis=0) + catch)
        put_rows(boats.catch_aboard, some, 0 * catch)
        boats.trip_days_fishing[some] = boats.trip_effort_cost[some] = 0
        boats.stage[some], boats.ready_time[some] = TripStage.in_port, returned + parameters.rest_days[some]
        if not (engine := fleet_vessels.fleet.engine).is_event_needed(TripEnded):
            return
        times = (
            np.asarray(days_after(engine.start, np.stack([boats.departure_time[some], returned])))
            / TICKS_PER_YEAR
        )
        by_trip = {
            "vessel": some % boats.vessel_count,
            "trip": boats.trip_number[some],
            "port": parameters.port_names[parameters.port[some]],
            "departed": times[0],
            "returned": times[1],
            "area": fleet_vessels.geography.padded_area_names[boats.area[some]],
            "days_fishing": days,
            "km": km,
            "ended_by": _END_REASON_NAMES[boats.end_reason[some]],
        }
        post_ragged_events(
            engine,
            TripEnded,
            fleet_vessels.replicate_rows(some).repeat(boats.stock_count),
            boats.cause[some].repeat(boats.stock_count),
            entity=fleet_vessels.name,
            stock=np.tile(fleet_vessels.stocks, len(some)),
            landings=catch[..., LANDINGS].ravel(),
            discards=catch[..., DISCARDS].ravel(),
            revenue=catch[..., REVENUE].ravel(),
            cost=_split_cost_by_revenue(cost, catch).ravel(),
            **{name: each.repeat(boats.stock_count) for name, each in by_trip.items()},
        )

    def year_to_date(self, now: Array) -> VesselTotals:
        """So far, with each vessel's equal part of the fleet's fixed cost."""
        year = VesselTotals(
            *(
                total - before
                for total, before in zip(self._cumulative_totals(now), self._totals_at_new_year, strict=True)
            )
        )
        return year._replace(
            cost=year.cost
            + as_column(self.fleet_vessels.fleet.totals.fixed_cost) / self.fleet_vessels.state.vessel_count
        )

    def close_year(self, now: Array) -> None:
        fleet_vessels, boats, engine = (
            self.fleet_vessels,
            self.fleet_vessels.state,
            self.fleet_vessels.fleet.engine,
        )
        year, self._totals_at_new_year = self.year_to_date(now), self._cumulative_totals(now)
        costs, aboard = (
            _split_cost_by_revenue(year.cost, year.catch),
            boats.by_replicate_and_vessel(boats.catch_aboard[..., LANDINGS]),
        )
        for position, stock in enumerate(fleet_vessels.stocks):
            catch, cost = year.catch[:, :, position], costs[:, :, position]
            event = VesselFished(
                entity=fleet_vessels.name,
                year=engine.year,
                vessel=np.arange(boats.vessel_count),
                stock=stock,
                days_fishing=year.days_fishing,
                days_at_sea=year.days_at_sea,
                landings=catch[..., LANDINGS],
                discards=catch[..., DISCARDS],
                aboard=aboard[:, :, position],
                revenue=catch[..., REVENUE],
                cost=cost,
                profit=catch[..., REVENUE] - cost,
                leases=year.lease_income[:, :, position],
            )
            engine.post(event, rows=boats.vessel_count)

    def _cumulative_totals(self, now: Array) -> VesselTotals:
        boats = self.fleet_vessels.state
        cost, catch = boats.past_cost + boats.trip_effort_cost, boats.past_catch + boats.catch_aboard
        return VesselTotals(
            *map(
                boats.by_replicate_and_vessel,
                (boats.days_fishing(), boats.days_at_sea(now), cost, catch, boats.lease_income),
            )
        )


def _split_cost_by_revenue(cost: Array, catch: Array) -> Array:
    """Shared among the stocks, which are the last axis of what it gives."""
    revenue = catch[..., REVENUE]
    return np.asarray(
        cost[..., None] * safe_divide(revenue, revenue.sum(-1, keepdims=True), 1 / revenue.shape[-1])
    )
