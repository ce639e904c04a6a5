"""A change to one parameter, and what it makes of its owner's settings."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from limanda.entities.parameters.errors import SettingError, under
from limanda.entities.parameters.keys import changed, join, scaled, split, value_at
from limanda.entities.parameters.numbers import Draws
from limanda.entities.parameters.settings import Settings, settings, with_draws_cut
from limanda.entities.parameters.values import Series
from limanda.entities.parts import Parts
from limanda.sim.batch import EVERY, Array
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
    where: Array = EVERY
    """The replicates that it is for. If they are not all, it changes a number to a number."""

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
            after = changed(before, {key: self._value_after(before, key)})
            if _frame_of(after) != _frame_of(before):
                raise SettingError(
                    "size classes, and the stocks and fleets that are fished or watched, are fixed for a run"
                )
        return after.values if isinstance(after, _Environmental) else after

    def setting_in(self, part: Part) -> object:
        """What its key leads to in its owner's settings."""
        return value_at(part, join(*split(self.key)[2:])) if isinstance(part, Settings) else part

    def _value_after(self, before: Settings, key: str) -> object:
        if self.factor is not None:
            factor = (
                self.factor if self.where is EVERY else np.where(self.where, self.factor, 1.0).view(Draws)
            )
            return scaled(value_at(before, key), factor, key)
        if self.where is EVERY:
            return self.value
        return (
            np.where(self.where, cast(float, self.value), cast(float, value_at(before, key)))
            .astype(float)
            .view(Draws)
        )

    def _copied(self, copier: Copier) -> "Change":
        value, factor = with_draws_cut((self.value, self.factor), copier)
        return Change(self.key, value, factor, copier(self.where))


def _frame_of(part: Settings) -> object:
    growth = getattr(part, "growth", None)
    return (
        len(getattr(growth, "size_classes", ())),
        set(getattr(part, "catches", ())),
        getattr(part, "stock", None),
        getattr(part, "fleet", None),
    )
