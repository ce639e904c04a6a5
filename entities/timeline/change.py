"""A change to one parameter, and what it makes of its owner's settings."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from limanda.entities.parameters.errors import SettingError, under
from limanda.entities.parameters.keys import changed, join, scaled, split, value_at
from limanda.entities.parameters.settings import Settings, settings, with_draws_cut
from limanda.entities.parameters.values import Series
from limanda.entities.parts import Parts
from limanda.sim.copying import Copier
from limanda.sim.errors import unknown

Part: TypeAlias = Settings | Series
"""A stock, fleet, survey or manager, or an environmental series."""

SECTIONS = ("stocks", "fleets", "environment", "surveys", "managers")
_FIRST_STATE = ("ages", "plus_group", "numbers", "biomass", "earlier_ssb", "unit")


@settings
class _Environmental(Settings):
    values: Series


class Change(NamedTuple):
    """A new value, or a factor, for the parameter at a dotted key."""

    key: str
    value: object = None
    factor: float | None = None

    @property
    def owner(self) -> tuple[str, str]:
        """The section and name of the stock, fleet or series that the key leads into."""
        section, *rest = split(self.key)
        if section not in SECTIONS:
            raise SettingError(
                f"cannot change during a run: {unknown('section', section, SECTIONS)}", self.key
            )
        if len(rest) < (1 if section == "environment" else 2):
            raise SettingError("expected the key of one parameter, like fleets.trawl.effort", self.key)
        return section, rest[0]

    @property
    def is_natural(self) -> bool:
        return self.owner[0] in ("stocks", "environment")

    def original(self, model: Parts) -> Part:
        section, name = self.owner
        known: Mapping[str, Part] = getattr(model, section)
        if name not in known:
            raise SettingError(unknown("name", name, known), self.key)
        return known[name]

    def applied_to(self, before: Part) -> Part:
        """The owner's settings after this change."""
        section, name, *path = split(self.key)
        if section == "stocks" and (path[0] in _FIRST_STATE or path[:2] == ["growth", "lengths"]):
            raise SettingError("sets the first state, so it cannot change during a run", self.key)
        if not isinstance(before, Settings):
            before, path = _Environmental(values=before), ["values", *path]
        with under(join(section, name)):
            key = join(*path)
            value = self.value if self.factor is None else scaled(value_at(before, key), self.factor, key)
            after = changed(before, {key: value})
            if _frame_of(after) != _frame_of(before):
                raise SettingError(
                    "size classes, and the stocks that are fished or watched, are fixed for a run"
                )
        return after.values if isinstance(after, _Environmental) else after

    def _copied(self, copier: Copier) -> "Change":
        return self._replace(value=with_draws_cut(self.value, copier))


def _frame_of(part: Settings) -> object:
    growth = getattr(part, "growth", None)
    return (
        len(getattr(growth, "size_classes", ())),
        set(getattr(part, "catches", ())),
        getattr(part, "stock", None),
    )
