"""Changes to parameters during a run, as made by the action `Set` and by scripts' `fishery.set`.

Settings are frozen, so a `ParameterChange` makes new settings for its *owner*: the stock, fleet, survey,
manager or environmental series that its key leads into. `ParameterOverrides` keeps the changes in force, so
that a temporary one can be taken out again, and sends each owner its new settings.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
    is_within_key,
    join_key,
    scale_setting,
    split_key,
    value_at,
    with_values_at_keys,
)
from limanda.entities.parameters.numbers import SAME_IN_ALL_REPLICATES_MESSAGE, PerReplicate, as_list
from limanda.entities.parameters.settings import Settings, copy_setting, settings
from limanda.entities.parameters.values import EnvironmentalSeries
from limanda.sim.batch import ALL_REPLICATES, NO_REPLICATES, Mask, Unbatchable, as_array, simplify_mask
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.errors import unknown_name_message

type EntitySettings = Settings | EnvironmentalSeries
"""The settings of one stock, fleet, survey or manager, or the values of one environmental series."""

type Sections = Mapping[str, Mapping[str, EntitySettings]]
"""The settings of a model's entities, by section and name."""
CHANGEABLE_SECTIONS = ("stocks", "fleets", "environment", "surveys", "managers")
"""The sections of a scenario whose parameters can change during a run."""
_INITIAL_STATE_KEYS = ("ages", "plus_group", "numbers", "biomass", "earlier_ssb", "known_recruits", "unit")
"""The keys of a stock that set its state at the start of a run, and so cannot change later."""


@settings
class _SeriesSettings(Settings):
    """A wrapper that lets an environmental series be changed and checked like any other settings."""

    values: EnvironmentalSeries


class ParameterChange(NamedTuple):
    """A new value, or a factor, for the parameter at a dotted key."""

    key: str
    value: object = None
    factor: float | None = None
    mask: Mask = ALL_REPLICATES
    """The replicates that the change is for. A change for only some of them can alter nothing but numbers."""

    @property
    def owner(self) -> tuple[str, str]:
        """The section and name of the entity that the key leads into, such as ("fleets", "trawl")."""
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
        """Whether the change is to a stock or the environment, and so is nobody's decision."""
        return self.owner[0] in ("stocks", "environment")

    @property
    def needs_whole_batch(self) -> bool:
        """Whether the change must be made in all the replicates of a batch at one time.

        That is so where more than rates follow from it: for the environment, growth and initial values.
        """
        section, _, *path = (*split_key(self.key), "")
        return section == "environment" or "initial" in path or path[:1] == ["growth"]

    def original_settings(self, sections: Sections) -> EntitySettings:
        """Look up the owner's settings as the scenario gives them, and refuse an unknown name."""
        section, name = self.owner
        settings_by_name = sections[section]
        if name not in settings_by_name:
            raise SettingError(unknown_name_message("name", name, settings_by_name), self.key)
        return settings_by_name[name]

    def apply_to(self, before: EntitySettings) -> EntitySettings:
        """Give the owner's settings after this change, or raise a `SettingError` if it is not allowed."""
        section, name, *path = split_key(self.key)
        if section == "stocks" and (path[0] in _INITIAL_STATE_KEYS or path[:2] == ["growth", "lengths"]):
            raise SettingError("sets the first state, so it cannot change during a run", self.key)
        if not isinstance(before, Settings):
            before = _SeriesSettings(values=before)
            path = ["values", *path]
        with errors_under_key(join_key(section, name)):
            key = join_key(*path)
            after = with_values_at_keys(before, {key: self._value_after(before, key)})
            if _fixed_structure_of(after) != _fixed_structure_of(before):
                raise SettingError(
                    "size classes, the kind of a stock or fleet, its vessels and their friends, and the "
                    "stocks and fleets that are fished or watched, are fixed for a run"
                )
        return after.values if isinstance(after, _SeriesSettings) else after

    def value_in(self, owner_settings: EntitySettings) -> object:
        """Give the value at the key in the owner's settings. A series is given whole."""
        if not isinstance(owner_settings, Settings):
            return owner_settings
        key_in_owner = join_key(*split_key(self.key)[2:])
        return value_at(owner_settings, key_in_owner)

    def _value_after(self, before: Settings, key: str) -> object:
        """Give the new value at a `key` within the owner. Replicates outside the mask keep the old one."""
        if self.factor is not None:
            factor: float | PerReplicate = self.factor
            if self.mask is not ALL_REPLICATES:
                factor = as_array(np.where(self.mask, self.factor, 1.0)).view(PerReplicate)
            return scale_setting(value_at(before, key), factor, key)
        if self.mask is ALL_REPLICATES:
            return self.value
        new, old = self.value, _value_or_none(before, key)
        if isinstance(new, Settings | Mapping):  # Fill in its defaults, as the old value has them.
            new = value_at(with_values_at_keys(before, {key: new}), key)
        return _merge_by_mask(self.mask, new, old)

    def _copy_with(self, copier: Copier) -> ParameterChange:
        value, factor = copy_setting((self.value, self.factor), copier)
        return ParameterChange(self.key, value, factor, copier(self.mask))


def _value_or_none(owner_settings: Settings, key: str) -> object:
    try:
        return value_at(owner_settings, key)
    except SettingError:
        return None


def _merge_by_mask(mask: Mask, new: object, old: object) -> object:
    """Combine two values of a setting into one that is `new` in the marked replicates and `old` in the rest.

    Lists and tables are merged item by item, and one number may stand for a whole list or table. Values that
    differ in more than numbers raise a `SettingError`.
    """
    if _is_number(new) and _is_number(old):
        return np.where(mask, cast(float, new), cast(float, old)).astype(float).view(PerReplicate)
    new_items, old_items = as_list(new), as_list(old)
    if isinstance(new, dict) and isinstance(old, dict):
        if new.keys() == old.keys():
            return {key: _merge_by_mask(mask, new[key], old[key]) for key in old}
    elif isinstance(new, dict):
        return {key: _merge_by_mask(mask, item, old) for key, item in new.items()}
    elif isinstance(old, dict):
        return {key: _merge_by_mask(mask, new, item) for key, item in old.items()}
    elif new_items is not None or old_items is not None:
        new_count, old_count = len(new_items or ()), len(old_items or ())
        new_items = new_items or [new] * old_count
        old_items = old_items or [old] * new_count
        if len(new_items) == len(old_items):
            return [_merge_by_mask(mask, *pair) for pair in zip(new_items, old_items, strict=True)]
    elif is_same(new, old):
        return old
    raise SettingError(f"its form {SAME_IN_ALL_REPLICATES_MESSAGE}")


def _is_number(value: object) -> bool:
    return isinstance(value, Real | PerReplicate) and not isinstance(value, bool)


def _fixed_structure_of(owner_settings: Settings) -> object:
    """Gather the features of an entity's settings that no change may alter, to compare before and after.

    They are the number of size classes, the stocks that a fleet catches, the stock and fleet that a survey or
    manager watches, whether a biomass stock is logistic, and the dimensions of a fleet's vessels.
    """
    growth = getattr(owner_settings, "growth", None)
    return (
        len(getattr(growth, "size_classes", ())),
        set(getattr(owner_settings, "catches", ())),
        getattr(owner_settings, "stock", None),
        getattr(owner_settings, "fleet", None),
        getattr(owner_settings, "r", None) is None,
        getattr(getattr(owner_settings, "trips", None), "_fixed_dimensions", None),
    )


_SIGNALS_BY_SECTION: dict[str, type[SettingsUpdated[EntitySettings]]] = {
    "environment": SeriesUpdated,
    "stocks": StockSettingsUpdated,
    "fleets": FleetSettingsUpdated,
    "surveys": SurveySettingsUpdated,
    "managers": ManagerSettingsUpdated,
}
"""The signal that carries new settings to their owner, for each section."""


@define(eq=False)
class ParameterOverrides:
    """Keeps the changes to parameters that are in force, and works out each owner's settings from them.

    Changes lie in layers over the owner's base settings, so that a temporary change can be taken out from
    under later ones. For example, an effort of 100 is halved until June, and multiplied by 1.2 for good in
    March. The effort is then 50, 60 from March, and 120 from June.

    The changes that triggers switch on and off lie on top of all the others. They are applied in the order of
    the timeline, because their order in time would differ between replicates.
    """

    engine: Engine
    initial_settings: Sections
    """The settings with which the run began."""
    _base_settings: dict[tuple[str, str], EntitySettings] = field(factory=dict, init=False)
    """By owner, the initial settings with the permanent changes that lie under every temporary one."""
    _layers: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(
        factory=lambda: defaultdict(dict), init=False
    )
    """By owner, the changes on top of the base settings, oldest first. A permanent one has an integer key."""
    _triggered_changes: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(
        factory=dict, init=False
    )
    """By owner, the changes of triggers, each masked to the replicates in which it is switched on."""

    def add(self, change: ParameterChange, key: Hashable | None = None) -> None:
        """Apply a change in the replicates of `engine.mask`. With a `key`, the change can be removed."""
        change = change._replace(mask=self.engine.mask)
        owner, layers = change.owner, self._layers[change.owner]
        after = change.apply_to(self._settings_before_triggers(change))
        if key is None and not layers:
            self._base_settings[owner] = after
        else:
            layer_key = self.engine.env.next_sequence() if key is None else key
            layers[layer_key] = change
        self._announce_change(change, self._apply_triggered_changes(change, after))

    def remove(self, change: ParameterChange, key: Hashable) -> None:
        """Take out the change that was added under a key, in the replicates of `engine.mask`."""
        owner, layers = change.owner, self._layers[change.owner]
        still_in_force = layers[key].mask & ~self.engine.mask
        if still_in_force.any():
            layers[key] = layers[key]._replace(mask=still_in_force)
        else:
            del layers[key]
        # Permanent changes that no longer lie on a temporary one become part of the base settings.
        for lowest in list(layers):
            if not isinstance(lowest, int):
                break
            self._base_settings[owner] = layers.pop(lowest).apply_to(self._base_settings_for(change))
        self._announce_change(change, self.current_settings(change))

    def register_triggered_change(self, change: ParameterChange, key: Hashable) -> None:
        """Give a trigger's change its place in the order, switched off in all replicates."""
        self._triggered_changes.setdefault(change.owner, {})[key] = change._replace(mask=NO_REPLICATES)

    def switch_triggered_change(self, change: ParameterChange, key: Hashable, *, on: bool) -> None:
        """Switch a trigger's change on or off in the replicates of `engine.mask`.

        Raises `Unbatchable` if the replicates are not in step and the change cannot differ between them.
        """
        engine, switches = self.engine, self._triggered_changes[change.owner]
        if not engine.is_in_lockstep:
            if change.needs_whole_batch:
                raise Unbatchable(f"a trigger changes {change.key} at different times")
            # This is only a trial. The mask is copied so that it is never `ALL_REPLICATES` itself, which
            # would skip the check that only numbers change.
            trial = change._replace(mask=engine.mask.copy())
            _apply_or_raise_unbatchable(trial, self._settings_before_triggers(change))
        was_on = switches[key].mask
        mask = was_on | engine.mask if on else was_on & ~engine.mask
        switches[key] = switches[key]._replace(mask=simplify_mask(mask))
        self._announce_change(change, self.current_settings(change))

    def current_settings(self, change: ParameterChange) -> EntitySettings:
        """Give the settings that are now in force for the owner of a change."""
        return self._apply_triggered_changes(change, self._settings_before_triggers(change))

    def find_triggered_replacement(self, change: ParameterChange) -> ParameterChange | None:
        """Find a trigger's change that now replaces the value at a key, in any replicate of `engine.mask`."""
        if not self._triggered_changes:
            return None
        for triggered in self._triggered_changes.get(change.owner, {}).values():
            replaces = triggered.factor is None and is_within_key(change.key, triggered.key)
            if replaces and (triggered.mask & self.engine.mask).any():
                return triggered
        return None

    def is_numeric_in_all_layers(self, change: ParameterChange) -> bool:
        """Whether the value at a change's key is a number in the base settings and after every layer.

        If so, the change will still replace a number when temporary changes are taken out.
        """
        try:
            values = [
                change.value_in(owner_settings) for owner_settings in self._settings_at_each_layer(change)
            ]
        except SettingError:
            return False
        return all(isinstance(value, float | PerReplicate) for value in values)

    def _base_settings_for(self, change: ParameterChange) -> EntitySettings:
        return self._base_settings.get(change.owner, change.original_settings(self.initial_settings))

    def _settings_before_triggers(self, change: ParameterChange) -> EntitySettings:
        *_, owner_settings = self._settings_at_each_layer(change)
        return owner_settings

    def _apply_triggered_changes(
        self, change: ParameterChange, owner_settings: EntitySettings
    ) -> EntitySettings:
        """Apply to an owner's settings the triggers' changes that are switched on in any replicate."""
        for triggered in self._triggered_changes.get(change.owner, {}).values():
            if triggered.mask.any():
                owner_settings = _apply_or_raise_unbatchable(triggered, owner_settings)
        return owner_settings

    def _settings_at_each_layer(self, change: ParameterChange) -> Iterator[EntitySettings]:
        """Yield the base settings of a change's owner, and then its settings after each layer in turn."""
        layers = self._layers[change.owner].values()
        return accumulate(
            layers,
            lambda owner_settings, layer: layer.apply_to(owner_settings),
            initial=self._base_settings_for(change),
        )

    def _announce_change(self, change: ParameterChange, owner_settings: EntitySettings) -> None:
        """Log a `SettingChanged`, and send the owner its new settings with that event as the cause."""
        engine = self.engine
        section, name = change.owner
        try:
            setting = describe_by_replicate(change.value_in(owner_settings), describe_setting)
        except SettingError:
            setting = "unset"
        cause = engine.post(SettingChanged(entity=name, key=change.key, setting=setting))
        with engine.caused_by(cause):
            engine.dispatch(_SIGNALS_BY_SECTION[section](name, owner_settings))


def _apply_or_raise_unbatchable(change: ParameterChange, owner_settings: EntitySettings) -> EntitySettings:
    """Apply a trigger's change, and raise `Unbatchable` if replicates would differ in more than numbers."""
    try:
        return change.apply_to(owner_settings)
    except SettingError as error:
        if SAME_IN_ALL_REPLICATES_MESSAGE not in error.problem:
            raise
    raise Unbatchable(f"a trigger changes {change.key} at different times, and by more than its numbers")
