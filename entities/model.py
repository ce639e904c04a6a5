"""Everything that defines a fishery."""

from collections.abc import Sequence

from limanda.entities.checks.entities import Checker
from limanda.entities.checks.timeline import check_timeline
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.limits import MAX_YEARS
from limanda.entities.parameters.settings import settings
from limanda.entities.parts import Parts
from limanda.entities.timeline.schedule import Action


@settings
class ModelSettings(Parts):
    """Stocks, fleets and their management, from the first of `years` to the end of the last."""

    timeline: Sequence[Action] = ()

    def _check(self) -> None:
        first, last = self.years
        if not 0 <= last - first < MAX_YEARS:
            raise SettingError(
                f"expected the first year and then the last, at most {MAX_YEARS:,} in all, "
                f"got [{first}, {last}]",
                "years",
            )
        super()._check()
        if not self.stocks:
            raise SettingError("expected at least one stock", "stocks")
        Checker(self, range(first, last + 1)).whole()
        check_timeline(self.timeline, self, scripted=self._has_scripts)

    @property
    def _has_scripts(self) -> bool:
        return False
