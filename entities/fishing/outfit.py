"""What a fleet can do, whatever it decides."""

from collections.abc import Mapping

from limanda.entities.fishing.gear import Gear
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.shares import Seasons
from limanda.entities.parameters.values import Names, Yearly


@settings
class Outfit(Settings):
    """The settings of a `Fleet` that are not its rules."""

    catches: Mapping[str, Gear]
    max_effort: Yearly | None = None
    seasons: Seasons = (1.0,)
    cost: Yearly = 0.0
    areas: Names | None = None
    fixed_cost: Yearly = 0.0
    stops_at: str = "first"

    def _check(self) -> None:
        if not self.catches:
            raise SettingError("expected at least one stock", "catches")
