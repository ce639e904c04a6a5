"""Checks for fleets of individual vessels, which are the fleets that have `trips`.

`ModelChecker` calls `check_trips` to compare a fleet with the ports, and `check_individual_quotas` to compare
a quota by vessel (an individual quota or ITQ) with the fleets that it binds.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from limanda.entities.fleet import Fleet
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.errors import SettingError
from limanda.entities.quotas.terms import QuotaTerms, vessel_shares_by_fleet
from limanda.entities.vessels.settings import Trips
from limanda.sim.errors import unknown_name_message


def check_trips(fleet: Fleet, trips: Trips, geography: Geography) -> None:
    """Check that a fleet's vessels have home ports, can reach its areas, and remember enough grounds.

    On a grid, cells that cannot be reached by sea cause only a warning.
    """
    distances_by_port = geography.port_distances
    if trips.port is None:
        if len(distances_by_port) > 1:
            raise SettingError(f"missing; expected one of: {', '.join(distances_by_port)}", "port")
        if geography.sea_grid and not distances_by_port:
            raise SettingError("missing; add a port under ports", "port")
    named_ports = [trips.port] if isinstance(trips.port, str) else trips.port
    home_ports = list(dict.fromkeys(named_ports or distances_by_port))
    can_fish = geography.areas.mask(fleet.areas)
    for port in home_ports:
        if port not in distances_by_port:
            raise SettingError(unknown_name_message("port", port, distances_by_port), "port")
        if not np.isfinite(distances_by_port[port][can_fish]).any():
            raise SettingError(f"there is no way from {port!r} to any area that the fleet can fish", "port")

    if distances_by_port:
        is_reachable = np.any([np.isfinite(distances_by_port[port]) for port in home_ports], axis=0)
        is_cut_off = can_fish & ~is_reachable
        if is_cut_off.any():
            first = geography.areas[is_cut_off.argmax()]
            origin = " or ".join(map(repr, home_ports))
            if geography.sea_grid is None:
                raise SettingError(
                    f"there is no distance to {first!r} from {origin}; give one, or leave that area out "
                    "with the fleet's areas = [...]",
                    "port",
                )
            warnings.warn(
                f"there is no way by sea from {origin} to {is_cut_off.sum():,} of the cells, "
                f"such as {first}, so its vessels never fish there. "
                "If that is meant, leave them out with the fleet's areas = [...]",
                stacklevel=1,
            )
    if trips.remembers < min(trips.friends + 2, len(geography.areas)):
        raise SettingError(
            f"expected at least {trips.friends + 2}: two grounds of its own, and its friends'", "remembers"
        )


def check_individual_quotas(terms: QuotaTerms, fleets: Mapping[str, Fleet]) -> None:
    """Check that a quota by vessel has a share for every vessel of the `fleets` that it binds.

    A fleet without vessels can be bound too, if `by_fleet` gives it a part. A tradable quota needs prices.
    """
    vessel_counts = {name: fleet.trips.count for name, fleet in fleets.items() if fleet.trips}
    without_vessels = [name for name in fleets if name not in vessel_counts]
    if without_vessels and not (vessel_counts and terms.by_fleet):
        if vessel_counts:
            remedy = "give it a part with by_fleet, or leave it out with fleets = [...]"
        else:
            remedy = "give it trips"
        raise SettingError(f"{without_vessels[0]!r} has no vessels; {remedy}", "by_vessel")

    if isinstance(terms.by_vessel, tuple) and len(vessel_counts) > 1:
        raise SettingError(
            f"with several fleets, give a table such as {{ {min(vessel_counts)} = [...] }}", "by_vessel"
        )
    shares = vessel_shares_by_fleet(terms, vessel_counts)
    if unknown_fleets := shares.keys() - vessel_counts:
        raise SettingError(unknown_name_message("fleet", min(unknown_fleets), vessel_counts), "by_vessel")
    for name, count in vessel_counts.items():
        if name not in shares:
            raise SettingError(
                f"no share for {name!r}; give it one, or leave it out with fleets = [...]", "by_vessel"
            )
        fleet_shares = shares[name]
        if isinstance(fleet_shares, tuple) and len(fleet_shares) != count:
            raise SettingError(
                f"expected {count:,} shares, one for each vessel of {name}, got {len(fleet_shares):,}",
                "by_vessel",
            )

    if terms.tradable:
        for name in vessel_counts:
            if all(gear.price is None for gear in fleets[name].catches.values()):
                raise SettingError(
                    f"a lease is valued by profit, so {name!r} needs a price in its catches", "tradable"
                )
