"""A change to one parameter, and what it makes of its owner's settings."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import accumulate
from numbers import Real
from typing import NamedTuple, cast

import numpy as np
from attrs import define, field

from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import (
    FleetSettingsUpdated,
    ManagerSettingsUpdated,
    SeriesUpdated,
    SettingsUpdated,
    StockSettingsUpdated,
    SurveySettingsUpdated,
)
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.keys import (
    describe_by_replicate,
    describe_setting,
    is_same,
    join_key,
    scale_setting,
    split_key,
    value_at,
    with_values_at_keys,
)
from limanda.entities.parameters.numbers import SAME_IN_ALL_REPLICATES_MESSAGE, PerReplicate, as_list
from limanda.entities.parameters.settings import Settings, copy_setting, settings
from limanda.entities.parameters.values import EnvironmentalSeries
from limanda.sim.batch import ALL_REPLICATES, Mask, Unbatchable, simplify_mask
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.errors import unknown_name_message

type EntitySettings = Settings | EnvironmentalSeries
"""A stock, fleet, survey or manager, or an environmental series."""

type Sections = Mapping[str, Mapping[str, EntitySettings]]
"""The settings of a model's entities, by section and name."""
CHANGEABLE_SECTIONS = ("stocks", "fleets", "environment", "surveys", "managers")
_INITIAL_STATE_KEYS = ("ages", "plus_group", "numbers", "biomass", "earlier_ssb", "known_recruits", "unit")


@settings
class _SeriesSettings(Settings):
    values: EnvironmentalSeries


class ParameterChange(NamedTuple):
    """A new value, or a factor, for the parameter at a dotted key."""

    key: str
    value: object = None
    factor: float | None = None
    mask: Mask = ALL_REPLICATES
    """The replicates that it is for. If they are not all, it changes nothing but numbers."""

    @property
    def owner(self) -> tuple[str, str]:
        """The section and name of the stock, fleet or series that the key leads into."""
        section, *rest = split_key(self.key)
        if section not in CHANGEABLE_SECTIONS:
            raise SettingError(
                "cannot change during a run: "
                f"{unknown_name_message('section', section, CHANGEABLE_SECTIONS)}",
                self.key,
            )
        if len(rest) < (1 if section == "environment" else 2):
            raise SettingError("expected the key of one parameter, like fleets.trawl.effort", self.key)
        return section, rest[0]

    @property
    def is_natural(self) -> bool:
        return self.owner[0] in ("stocks", "environment")

    @property
    def needs_whole_batch(self) -> bool:
        """Whether more than rates follow from it, so that it must be made in a whole batch at one time."""
        section, _, *path = (*split_key(self.key), "")
        return section == "environment" or "initial" in path or path[:1] == ["growth"]

    def original_settings(self, sections: Sections) -> EntitySettings:
        section, name = self.owner
        known = sections[section]
        if name not in known:
            raise SettingError(unknown_name_message("name", name, known), self.key)
        return known[name]

    def apply_to(self, before: EntitySettings) -> EntitySettings:
        """The owner's settings after this change."""
        section, name, *path = split_key(self.key)
        if section == "stocks" and (path[0] in _INITIAL_STATE_KEYS or path[:2] == ["growth", "lengths"]):
            raise SettingError("sets the first state, so it cannot change during a run", self.key)
        if not isinstance(before, Settings):
            before, path = _SeriesSettings(values=before), ["values", *path]
        with errors_under_key(join_key(section, name)):
            key = join_key(*path)
            after = with_values_at_keys(before, {key: self._value_after(before, key)})
            if _fixed_structure_of(after) != _fixed_structure_of(before):
                raise SettingError(
                    "size classes, the kind of a stock or fleet, its vessels and their friends, and the "
                    "stocks and fleets that are fished or watched, are fixed for a run"
                )
        return after.values if isinstance(after, _SeriesSettings) else after

    def value_in(self, part: EntitySettings) -> object:
        """What its key leads to in its owner's settings."""
        return value_at(part, join_key(*split_key(self.key)[2:])) if isinstance(part, Settings) else part

    def _value_after(self, before: Settings, key: str) -> object:
        if self.factor is not None:
            factor = (
                self.factor
                if self.mask is ALL_REPLICATES
                else np.where(self.mask, self.factor, 1.0).view(PerReplicate)
            )
            return scale_setting(value_at(before, key), factor, key)
        if self.mask is ALL_REPLICATES:
            return self.value
        new, old = self.value, _value_or_none(before, key)
        if isinstance(new, Settings | Mapping):  # Its defaults are written out, as the old value's are.
            new = value_at(with_values_at_keys(before, {key: new}), key)
        return _merge_by_mask(self.mask, new, old)

    def _copy_with(self, copier: Copier) -> ParameterChange:
        value, factor = copy_setting((self.value, self.factor), copier)
        return ParameterChange(self.key, value, factor, copier(self.mask))


def _value_or_none(part: Settings, key: str) -> object:
    try:
        return value_at(part, key)
    except SettingError:
        return None


def _merge_by_mask(mask: Mask, new: object, old: object) -> object:
    """A value that is the new one in some replicates. One number may stand for a whole list or table."""
    if _is_number(new) and _is_number(old):
        return np.where(mask, cast(float, new), cast(float, old)).astype(float).view(PerReplicate)
    news, olds = as_list(new), as_list(old)
    if isinstance(new, dict) and isinstance(old, dict):
        if new.keys() == old.keys():
            return {key: _merge_by_mask(mask, new[key], old[key]) for key in old}
    elif isinstance(table := new if isinstance(new, dict) else old, dict):
        pairs = {key: (item, old) if table is new else (new, item) for key, item in table.items()}
        return {key: _merge_by_mask(mask, *pair) for key, pair in pairs.items()}
    elif news is not None or olds is not None:
        news, olds = news or [new] * len(olds or ()), olds or [old] * len(news or ())
        if len(news) == len(olds):
            return [_merge_by_mask(mask, *pair) for pair in zip(news, olds, strict=True)]
    elif is_same(new, old):
        return old
    raise SettingError(f"its form {SAME_IN_ALL_REPLICATES_MESSAGE}")


def _is_number(value: object) -> bool:
    return isinstance(value, Real | PerReplicate) and not isinstance(value, bool)


def _fixed_structure_of(part: Settings) -> object:
    growth = getattr(part, "growth", None)
    return (
        len(getattr(growth, "size_classes", ())),
        set(getattr(part, "catches", ())),
        getattr(part, "stock", None),
        getattr(part, "fleet", None),
        getattr(part, "r", None) is None,
        getattr(getattr(part, "trips", None), "_fixed_dimensions", None),
    )


_SIGNALS_BY_SECTION: dict[str, type[SettingsUpdated[EntitySettings]]] = {
    "environment": SeriesUpdated,
    "stocks": StockSettingsUpdated,
    "fleets": FleetSettingsUpdated,
    "surveys": SurveySettingsUpdated,
    "managers": ManagerSettingsUpdated,
}


@define(eq=False)
class ParameterOverrides:
    """Changes lie in layers over the first settings, so that a passing one can be taken out from
    under others. A layer that is for good has a number as its key. Those that triggers switch lie on top,
    in the timeline's order, since each replicate would have another order in time.
    """

    engine: Engine
    initial_settings: Sections
    _base_settings: dict[tuple[str, str], EntitySettings] = field(factory=dict, init=False)
    _layers: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(
        factory=lambda: defaultdict(dict), init=False
    )

    _triggered_changes: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(
        factory=dict, init=False
    )

    def add(self, change: ParameterChange, key: Hashable | None = None) -> None:
        """Apply a change in the replicates that the engine is acting for. With a `key` it can be removed."""
        change = change._replace(mask=self.engine.mask)
        owner, layers = change.owner, self._layers[change.owner]
        after = change.apply_to(self._settings_before_triggers(change))
        if key is None and not layers:
            self._base_settings[owner] = after
        else:
            layers[self.engine.env.next_sequence() if key is None else key] = change
        self._announce_change(change, self._apply_triggered_changes(change, after))

    def remove(self, change: ParameterChange, key: Hashable) -> None:
        owner, layers = change.owner, self._layers[change.owner]
        if (left := layers[key].mask & ~self.engine.mask).any():
            layers[key] = layers[key]._replace(mask=left)
        else:
            del layers[key]
        while layers and isinstance(lowest := next(iter(layers)), int):
            self._base_settings[owner] = layers.pop(lowest).apply_to(self._base_settings_for(change))
        self._announce_change(change, self.current_settings(change))

    def register_triggered_change(self, change: ParameterChange, key: Hashable) -> None:
        self._triggered_changes.setdefault(change.owner, {})[key] = change._replace(mask=~ALL_REPLICATES)

    def switch_triggered_change(self, change: ParameterChange, key: Hashable, *, on: bool) -> None:
        """Turn a change on or off in the replicates that the engine is acting for."""
        engine, switches = self.engine, self._triggered_changes[change.owner]
        if not engine.is_in_lockstep:
            if change.needs_whole_batch:
                raise Unbatchable(f"a trigger changes {change.key} at different times")
            _apply_or_raise_unbatchable(
                change._replace(mask=engine.mask.copy()), self._settings_before_triggers(change)
            )
        mask = switches[key].mask | engine.mask if on else switches[key].mask > engine.mask
        switches[key] = switches[key]._replace(mask=simplify_mask(mask))
        self._announce_change(change, self.current_settings(change))

    def current_settings(self, change: ParameterChange) -> EntitySettings:
        """The settings in force for the owner of a key."""
        return self._apply_triggered_changes(change, self._settings_before_triggers(change))

    def is_numeric_in_all_layers(self, change: ParameterChange) -> bool:
        """Whether a change would meet a number, whichever of the passing changes were taken out."""
        try:
            values = [change.value_in(part) for part in self._settings_at_each_layer(change)]
        except SettingError:
            return False
        return all(isinstance(value, float | PerReplicate) for value in values)

    def _base_settings_for(self, change: ParameterChange) -> EntitySettings:
        return self._base_settings.get(change.owner, change.original_settings(self.initial_settings))

    def _settings_before_triggers(self, change: ParameterChange) -> EntitySettings:
        *_, part = self._settings_at_each_layer(change)
        return part

    def _apply_triggered_changes(self, change: ParameterChange, part: EntitySettings) -> EntitySettings:
        for each in self._triggered_changes.get(change.owner, {}).values():
            part = _apply_or_raise_unbatchable(each, part) if each.mask.any() else part
        return part

    def _settings_at_each_layer(self, change: ParameterChange) -> Iterator[EntitySettings]:
        layers = self._layers[change.owner].values()
        return accumulate(
            layers, lambda part, layer: layer.apply_to(part), initial=self._base_settings_for(change)
        )

    def _announce_change(self, change: ParameterChange, part: EntitySettings) -> None:
        engine, (section, name) = self.engine, change.owner
        try:
            setting = describe_by_replicate(change.value_in(part), describe_setting)
        except SettingError:
            setting = "unset"
        with engine.caused_by(engine.post(SettingChanged(entity=name, key=change.key, setting=setting))):
            engine.dispatch(_SIGNALS_BY_SECTION[section](name, part))


def _apply_or_raise_unbatchable(change: ParameterChange, part: EntitySettings) -> EntitySettings:
    try:
        return change.apply_to(part)
    except SettingError as error:
        if SAME_IN_ALL_REPLICATES_MESSAGE not in error.problem:
            raise
    raise Unbatchable(f"a trigger changes {change.key} at different times, and by more than its numbers")
