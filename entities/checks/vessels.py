"""Checks a fleet's vessels against the ports, and a quota by vessel against its fleets."""

import warnings
from collections.abc import Mapping

import numpy as np

from limanda.entities.fleet import Fleet
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.errors import SettingError
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.vessels.settings import Trips
from limanda.sim.errors import unknown_name_message


def check_trips(fleet: Fleet, trips: Trips, geography: Geography) -> None:
    ports = geography.port_distances
    if trips.port is None and (len(ports) > 1 or (geography.sea_grid and not ports)):
        choices = f"expected one of: {', '.join(ports)}" if ports else "add a port under ports"
        raise SettingError(f"missing; {choices}", "port")
    homes = [trips.port] if isinstance(trips.port, str) else trips.port or ports
    reach = geography.areas.mask(fleet.areas)
    for port in dict.fromkeys(homes):
        if port not in ports:
            raise SettingError(unknown_name_message("port", port, ports), "port")
        if not np.isfinite(ports[port][reach]).any():
            raise SettingError(f"there is no way from {port!r} to any area that the fleet can fish", "port")
    if ports and (missed := reach > np.any([np.isfinite(ports[port]) for port in homes], axis=0)).any():
        first, origin = geography.areas[missed.argmax()], " or ".join(map(repr, dict.fromkeys(homes)))
        if geography.sea_grid is None:
            raise SettingError(
                f"there is no distance to {first!r} from {origin}; give one, or leave that area out "
                "with the fleet's areas = [...]",
                "port",
            )
        warnings.warn(
            f"there is no way by sea from {origin} to {missed.sum():,} of the cells, such as {first}, so "
            "its vessels never fish there. If that is meant, leave them out with the fleet's areas = [...]",
            stacklevel=1,
        )
    if trips.remembers < min(trips.friends + 2, len(geography.areas)):
        raise SettingError(
            f"expected at least {trips.friends + 2}: two grounds of its own, and its friends'", "remembers"
        )


def check_individual_quotas(terms: QuotaTerms, fleets: Mapping[str, Fleet]) -> None:
    counts = {name: fleet.trips.count for name, fleet in fleets.items() if fleet.trips}
    if (others := [name for name in fleets if name not in counts]) and not (counts and terms.by_fleet):
        remedy = (
            "give it a part with by_fleet, or leave it out with fleets = [...]" if counts else "give it trips"
        )
        raise SettingError(f"{others[0]!r} has no vessels; {remedy}", "by_vessel")
    if isinstance(shares := terms.by_vessel, tuple):
        if len(counts) > 1:
            raise SettingError(
                f"with several fleets, give a table such as {{ {min(counts)} = [...] }}", "by_vessel"
            )
        shares = dict.fromkeys(counts, shares)
    if isinstance(shares, Mapping):
        for name in shares.keys() - counts:
            raise SettingError(unknown_name_message("fleet", name, counts), "by_vessel")
        for name, count in counts.items():
            if name not in shares:
                raise SettingError(
                    f"no share for {name!r}; give it one, or leave it out with fleets = [...]", "by_vessel"
                )
            if isinstance(own := shares[name], tuple) and len(own) != count:
                raise SettingError(
                    f"expected {count:,} shares, one for each vessel of {name}, got {len(own):,}", "by_vessel"
                )
    for name in counts if terms.tradable else ():
        if all(gear.price is None for gear in fleets[name].catches.values()):
            raise SettingError(
                f"a lease is valued by profit, so {name!r} needs a price in its catches", "tradable"
            )
