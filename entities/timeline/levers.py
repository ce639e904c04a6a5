"""What a regulation can act on."""

from collections.abc import Mapping
from typing import NamedTuple

from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.management.quotas import Quotas
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.timeline.amendments import ParameterOverrides
from limanda.entities.vessels.harbour import VesselScheduler


class ActionTargets(NamedTuple):
    stocks: Mapping[str, AnyPopulation]
    fleets: Fleets
    quotas: Quotas
    amendments: ParameterOverrides
    harbour: VesselScheduler
