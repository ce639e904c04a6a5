"""Changes to parameters during a run."""

from collections import defaultdict
from collections.abc import Hashable
from functools import reduce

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
from limanda.entities.parameters.keys import in_words, join, split, value_at
from limanda.entities.parameters.settings import Settings
from limanda.entities.parts import Parts
from limanda.entities.timeline.change import Change, Part
from limanda.sim.engine import Engine

_SIGNALS: dict[str, type[Amended[Part]]] = {
    "environment": SeriesAmended,
    "stocks": StockAmended,
    "fleets": FleetAmended,
    "surveys": SurveyAmended,
    "managers": ManagerAmended,
}


@define(eq=False)
class Amendments:
    """Changes lie in layers over the first settings, so that a passing one can be taken out from
    under others.
    """

    engine: Engine
    first: Parts
    _bases: dict[tuple[str, str], Part] = field(factory=dict, init=False)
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

    def current(self, change: Change) -> Part:
        """The settings in force for the owner of a key."""
        base = self._bases.get(change.owner, change.original(self.first))
        return reduce(lambda part, layer: layer.applied_to(part), self._layers[change.owner].values(), base)

    def _put_in_force(self, change: Change, part: Part) -> None:
        engine, (section, name, *path) = self.engine, split(change.key)
        try:
            setting = in_words(value_at(part, join(*path)) if isinstance(part, Settings) else part)
        except SettingError:
            setting = "unset"
        with engine.because(engine.post(SettingChanged(entity=name, key=change.key, setting=setting))):
            engine.announce(_SIGNALS[section](name, part))
