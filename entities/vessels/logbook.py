"""Keeps the accounts of a fleet's vessels, and logs each trip as it is landed and each year as it ends.

The `TripEnded` events become the table `run.trips`, and the `VesselFished` events become `run.vessels`. Each
`TripModel` has one `Logbook`. See `limanda.entities.vessels.state` for vessel indices and times.
"""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import TripEnded, VesselFished
from limanda.entities.fishing.gear import DISCARDS, LANDINGS, REVENUE
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.state import TripEndReason, TripStage, put_rows
from limanda.sim.batch import Array, ByReplicate, as_array, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, days_after
from limanda.sim.ragged_events import post_ragged_events

_END_REASON_NAMES = np.array([reason.name for reason in TripEndReason])


class VesselTotals(NamedTuple):
    """Each vessel's totals over some period. Arrays are over (replicate, vessel) unless stated."""

    days_fishing: Array
    days_at_sea: Array
    cost: Array
    catch: Array
    """Landings and discards in tonnes, and revenue, over (replicate, vessel, stock, yield)."""
    lease_income: Array
    """Money earned from leases of quota, less money paid, over (replicate, vessel, stock)."""


@define(eq=False)
class Logbook:
    """Books the finished trips of one fleet's vessels, and reports each vessel's totals for the year.

    Fish count when they are caught, and the fleet's `cost` of a day counts as the day is fished. A vessel's
    own costs, `steaming_cost` and `fishing_cost`, count only when the vessel lands its trip.
    """

    fleet_vessels: FleetVessels
    _totals_at_new_year: VesselTotals = field(init=False)
    """The totals from the start of the run until 1 January of this year."""

    def __attrs_post_init__(self) -> None:
        self._totals_at_new_year = self._cumulative_totals(np.zeros(1))

    def land(self, indices: Array) -> None:
        """Book the trips of vessels that have reached port, start their rest, and log the trips."""
        fleet_vessels = self.fleet_vessels
        state, parameters = fleet_vessels.state, fleet_vessels.parameters
        days_fishing = state.trip_days_fishing[indices]
        km = state.trip_km[indices]
        return_time = state.ready_time[indices]
        catch = state.catch_aboard.take(indices, axis=0)
        vessel_cost = km * parameters.steaming_cost[indices] + days_fishing * parameters.fishing_cost[indices]
        cost = vessel_cost + state.trip_effort_cost[indices]
        if vessel_cost.any():  # The fleet has already booked the cost of its effort.
            totals = fleet_vessels.fleet.totals
            totals.cost = totals.cost + fleet_vessels.sum_by_area(indices, vessel_cost)

        state.past_days_fishing[indices] += days_fishing
        state.past_days_at_sea[indices] += return_time - state.departure_time[indices]
        state.past_cost[indices] += cost
        put_rows(state.past_catch, indices, state.past_catch.take(indices, axis=0) + catch)
        put_rows(state.catch_aboard, indices, 0 * catch)
        state.trip_days_fishing[indices] = state.trip_effort_cost[indices] = 0
        state.stage[indices] = TripStage.in_port
        state.ready_time[indices] = return_time + parameters.rest_days[indices]

        engine = fleet_vessels.fleet.engine
        if not engine.is_event_needed(TripEnded):
            return
        ticks = days_after(engine.start, np.stack([state.departure_time[indices], return_time]))
        departure_year, return_year = as_array(ticks) / TICKS_PER_YEAR
        by_trip = {
            "vessel": indices % state.vessel_count,
            "trip": state.trip_number[indices],
            "port": parameters.port_names[parameters.port[indices]],
            "departed": departure_year,
            "returned": return_year,
            "area": fleet_vessels.geography.padded_area_names[state.area[indices]],
            "days_fishing": days_fishing,
            "km": km,
            "ended_by": _END_REASON_NAMES[state.end_reason[indices]],
        }
        # A trip has an event for each stock, so whatever belongs to the whole trip is repeated.
        post_ragged_events(
            engine,
            TripEnded,
            fleet_vessels.replicate_rows(indices).repeat(state.stock_count),
            state.cause[indices].repeat(state.stock_count),
            entity=fleet_vessels.name,
            stock=np.tile(fleet_vessels.stocks, len(indices)),
            landings=catch[..., LANDINGS].ravel(),
            discards=catch[..., DISCARDS].ravel(),
            revenue=catch[..., REVENUE].ravel(),
            cost=_split_cost_by_revenue(cost, catch).ravel(),
            **{name: values.repeat(state.stock_count) for name, values in by_trip.items()},
        )

    def year_to_date(self, now: ByReplicate) -> VesselTotals:
        """Return each vessel's totals since 1 January, with an equal share of the fleet's fixed cost."""
        pairs = zip(self._cumulative_totals(now), self._totals_at_new_year, strict=True)
        year = VesselTotals(*(total - at_new_year for total, at_new_year in pairs))
        fixed_cost = as_column(self.fleet_vessels.fleet.totals.fixed_cost)
        return year._replace(cost=year.cost + fixed_cost / self.fleet_vessels.state.vessel_count)

    def close_year(self, now: ByReplicate) -> None:
        """Log each vessel's year as a `VesselFished` for each stock, and start the new year's totals."""
        fleet_vessels = self.fleet_vessels
        state, engine = fleet_vessels.state, fleet_vessels.fleet.engine
        year = self.year_to_date(now)
        self._totals_at_new_year = self._cumulative_totals(now)
        costs = _split_cost_by_revenue(year.cost, year.catch)
        aboard = state.by_replicate_and_vessel(state.catch_aboard[..., LANDINGS])
        for stock_index, stock in enumerate(fleet_vessels.stocks):
            catch, cost = year.catch[:, :, stock_index], costs[:, :, stock_index]
            event = VesselFished(
                entity=fleet_vessels.name,
                year=engine.year,
                vessel=np.arange(state.vessel_count),
                stock=stock,
                days_fishing=year.days_fishing,
                days_at_sea=year.days_at_sea,
                landings=catch[..., LANDINGS],
                discards=catch[..., DISCARDS],
                aboard=aboard[:, :, stock_index],
                revenue=catch[..., REVENUE],
                cost=cost,
                profit=catch[..., REVENUE] - cost,
                leases=year.lease_income[:, :, stock_index],
            )
            engine.post(event, rows=state.vessel_count)

    def _cumulative_totals(self, now: ByReplicate) -> VesselTotals:
        """Return each vessel's totals since the run began, with its present trip so far."""
        state = self.fleet_vessels.state
        return VesselTotals(
            days_fishing=state.by_replicate_and_vessel(state.days_fishing()),
            days_at_sea=state.by_replicate_and_vessel(state.days_at_sea(now)),
            cost=state.by_replicate_and_vessel(state.past_cost + state.trip_effort_cost),
            catch=state.by_replicate_and_vessel(state.past_catch + state.catch_aboard),
            lease_income=state.by_replicate_and_vessel(state.lease_income),
        )


def _split_cost_by_revenue(cost: Array, catch: Array) -> Array:
    """Share a cost among the stocks in proportion to their revenue, or equally if there is no revenue.

    `catch` is over (..., stock, yield), and the result is over (..., stock).
    """
    revenue = catch[..., REVENUE]
    shares = safe_divide(revenue, revenue.sum(-1, keepdims=True), 1 / revenue.shape[-1])
    return as_array(cost[..., None] * shares)
