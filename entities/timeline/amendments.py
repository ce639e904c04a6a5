"""Changes to parameters during a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

from attrs import define, field

from limanda.entities.events.management import SettingChanged
from limanda.entities.parameters.errors import SettingError, under
from limanda.entities.parameters.keys import changed, in_words, join, scaled, split, value_at
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Series
from limanda.sim.errors import unknown

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery
    from limanda.entities.model import Model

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

    def original(self, model: Model) -> Any:
        section, name = self.owner
        known = getattr(model, section)
        if name not in known:
            raise SettingError(unknown("name", name, known), self.key)
        return known[name]

    def applied_to(self, before: Any) -> Any:
        """The owner's settings after this change."""
        section, name, *path = split(self.key)
        if section == "stocks" and (path[0] in _FIRST_STATE or path[:2] == ["growth", "lengths"]):
            raise SettingError("sets the first state, so it cannot change during a run", self.key)
        if section == "environment":
            before, path = _Environmental(values=before), ["values", *path]
        with under(join(section, name)):
            key = join(*path)
            value = self.value if self.factor is None else scaled(value_at(before, key), self.factor, key)
            after = changed(before, {key: value})
            if _frame_of(after) != _frame_of(before):
                raise SettingError(
                    "size classes, and the stocks that are fished or watched, are fixed for a run"
                )
        return after.values if section == "environment" else after


def _frame_of(part: Any) -> object:
    growth = getattr(part, "growth", None)
    return (
        len(getattr(growth, "size_classes", ())),
        set(getattr(part, "catches", ())),
        getattr(part, "stock", None),
    )


@define(eq=False)
class Amendments:
    """Changes lie in layers over the first settings, so that a passing one can be taken out from
    under others.
    """

    fishery: ActiveFishery
    _bases: dict[tuple[str, str], Any] = field(factory=dict, init=False)
    _layers: dict[tuple[str, str], dict[Hashable, Change]] = field(
        factory=lambda: defaultdict(dict), init=False
    )

    def add(self, change: Change, key: Hashable | None = None) -> None:
        """Apply a change. With a `key` it can be removed again."""
        owner, layers = change.owner, self._layers[change.owner]
        after = change.applied_to(self.current(change))
        if key is None and not layers:
            self._bases[owner] = after
        else:
            layers[key or object()] = change
        self._put_in_force(change, after)

    def remove(self, change: Change, key: Hashable) -> None:
        del self._layers[change.owner][key]
        self._put_in_force(change, self.current(change))

    def current(self, change: Change) -> Any:
        """The settings in force for the owner of a key."""
        base = self._bases.get(change.owner, change.original(self.fishery.model))
        return reduce(lambda part, layer: layer.applied_to(part), self._layers[change.owner].values(), base)

    def _put_in_force(self, change: Change, part: Any) -> None:
        engine, (section, name, *path) = self.fishery.engine, split(change.key)
        try:
            setting = in_words(part if section == "environment" else value_at(part, join(*path)))
        except SettingError:
            setting = "unset"
        with engine.because(engine.post(SettingChanged(entity=name, key=change.key, setting=setting))):
            self.fishery.adopt(section, name, part)
