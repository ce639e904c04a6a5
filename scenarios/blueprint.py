"""The settings of a scenario, which are all that its batches need."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

from limanda.entities import Fishery
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, under
from limanda.entities.parameters.keys import changed, scaled, value_at
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.settings import settings
from limanda.scenarios.uncertain import Parameter, Uncertain


@settings
class Blueprint(ModelSettings):
    """A model with a name, uncertain parameters and scripts."""

    name: str = "scenario"
    description: str = ""
    uncertain: Sequence[Uncertain] = ()
    processes: Sequence[Callable[[Fishery], object]] = ()

    def _check(self) -> None:
        super()._check()
        keys = [each.key for each in self._parameters]
        for position, entry in reversed(list(enumerate(self.uncertain))):
            with under(f"uncertain.{position}"):
                if twice := [each.key for each in entry._parameters if keys.count(each.key) > 1]:
                    raise SettingError(f"{twice[0]} is drawn twice", "key")
                self.drawn((each, each.typical) for each in entry._parameters)

    @property
    def _parameters(self) -> list[Parameter]:
        """Those that are drawn."""
        return [each for entry in self.uncertain for each in entry._parameters]

    @property
    def _has_scripts(self) -> bool:
        return bool(self.processes)

    def drawn(self, draws: Iterable[tuple[Parameter, float | PerReplicate]]) -> Self:
        """The same settings, with these draws in place of its uncertainties."""
        changes: dict[str, object] = {"uncertain": ()}
        for each, draw in draws:
            if isinstance(draw, float) and draw.is_integer():
                draw = int(draw)  # The parameter may be a whole number.
            changes[each.key] = scaled(value_at(self, each.key), draw, each.key) if each.multiply else draw
        return changed(self, changes)
