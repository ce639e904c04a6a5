"""Changes to parameters during a run."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import accumulate

from attrs import define, field

from limanda.entities.events.amendments import (
    Amended,
    FleetAmended,
    ManagerAmended,
    SeriesAmended,
    StockAmended,
    SurveyAmended,
)
from limanda.entities.events.management import SettingChanged
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import in_words, told
from limanda.entities.parameters.numbers import SAME_IN_ALL, PerReplicate
from limanda.entities.parts import Parts
from limanda.entities.timeline.change import EntitySettings, ParameterChange
from limanda.sim.batch import ALL_REPLICATES, Unbatchable, as_mask
from limanda.sim.engine import Engine

_SIGNALS: dict[str, type[Amended[EntitySettings]]] = {
    "environment": SeriesAmended,
    "stocks": StockAmended,
    "fleets": FleetAmended,
    "surveys": SurveyAmended,
    "managers": ManagerAmended,
}


@define(eq=False)
class ParameterOverrides:
    """Changes lie in layers over the first settings, so that a passing one can be taken out from
    under others. A layer that is for good has a number as its key. Those that triggers switch lie on top,
    in the timeline's order, since each replicate would have another order in time.
    """

    engine: Engine
    first: Parts
    _bases: dict[tuple[str, str], EntitySettings] = field(factory=dict, init=False)
    _layers: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(
        factory=lambda: defaultdict(dict), init=False
    )

    _switches: dict[tuple[str, str], dict[Hashable, ParameterChange]] = field(factory=dict, init=False)

    def add(self, change: ParameterChange, key: Hashable | None = None) -> None:
        """Apply a change in the replicates that the engine is acting for. With a `key` it can be removed."""
        change = change._replace(where=self.engine.where)
        owner, layers = change.owner, self._layers[change.owner]
        after = change.applied_to(self._dated(change))
        if key is None and not layers:
            self._bases[owner] = after
        else:
            layers[self.engine.env.take_turn() if key is None else key] = change
        self._put_in_force(change, self._switched(change, after))

    def remove(self, change: ParameterChange, key: Hashable) -> None:
        owner, layers = change.owner, self._layers[change.owner]
        if (left := layers[key].where & ~self.engine.where).any():
            layers[key] = layers[key]._replace(where=left)
        else:
            del layers[key]
        while layers and isinstance(lowest := next(iter(layers)), int):
            self._bases[owner] = layers.pop(lowest).applied_to(self._base(change))
        self._put_in_force(change, self.current(change))

    def add_switch(self, change: ParameterChange, key: Hashable) -> None:
        self._switches.setdefault(change.owner, {})[key] = change._replace(where=~ALL_REPLICATES)

    def switch(self, change: ParameterChange, key: Hashable, *, on: bool) -> None:
        """Turn a change on or off in the replicates that the engine is acting for."""
        engine, switches = self.engine, self._switches[change.owner]
        if not engine.is_in_step:
            if change.needs_all:
                raise Unbatchable(f"a trigger changes {change.key} at different times")
            _in_a_batch(change._replace(where=engine.where.copy()), self._dated(change))
        where = switches[key].where | engine.where if on else switches[key].where > engine.where
        switches[key] = switches[key]._replace(where=as_mask(where))
        self._put_in_force(change, self.current(change))

    def current(self, change: ParameterChange) -> EntitySettings:
        """The settings in force for the owner of a key."""
        return self._switched(change, self._dated(change))

    def has_numbers_at(self, change: ParameterChange) -> bool:
        """Whether a change would meet a number, whichever of the passing changes were taken out."""
        try:
            values = [change.setting_in(part) for part in self._from_the_base_up(change)]
        except SettingError:
            return False
        return all(isinstance(value, float | PerReplicate) for value in values)

    def _base(self, change: ParameterChange) -> EntitySettings:
        return self._bases.get(change.owner, change.original(self.first))

    def _dated(self, change: ParameterChange) -> EntitySettings:
        *_, part = self._from_the_base_up(change)
        return part

    def _switched(self, change: ParameterChange, part: EntitySettings) -> EntitySettings:
        for each in self._switches.get(change.owner, {}).values():
            part = _in_a_batch(each, part) if each.where.any() else part
        return part

    def _from_the_base_up(self, change: ParameterChange) -> Iterator[EntitySettings]:
        layers = self._layers[change.owner].values()
        return accumulate(layers, lambda part, layer: layer.applied_to(part), initial=self._base(change))

    def _put_in_force(self, change: ParameterChange, part: EntitySettings) -> None:
        engine, (section, name) = self.engine, change.owner
        try:
            setting = told(change.setting_in(part), in_words)
        except SettingError:
            setting = "unset"
        with engine.because(engine.post(SettingChanged(entity=name, key=change.key, setting=setting))):
            engine.announce(_SIGNALS[section](name, part))


def _in_a_batch(change: ParameterChange, part: EntitySettings) -> EntitySettings:
    try:
        return change.applied_to(part)
    except SettingError as error:
        if SAME_IN_ALL not in error.problem:
            raise
    raise Unbatchable(f"a trigger changes {change.key} at different times, and by more than its numbers")
