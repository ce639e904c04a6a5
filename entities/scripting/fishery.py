"""The fishery as a script sees it."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from attrs import define, field

from limanda.entities.area import Area, AreasByName
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.environment import ReadOnlyEnvironment
from limanda.entities.parameters.names import NameDict
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.script_commands import measures, regulations
from limanda.entities.script_commands.closures import ScriptClosures
from limanda.entities.script_commands.user_entities import UserEntity
from limanda.entities.scripting.fleets import FleetHandle
from limanda.entities.scripting.management import ManagerHandle, SurveyHandle
from limanda.entities.scripting.stocks import StockHandle
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.conditions import MeasureName
from limanda.entities.timeline.schedule import Action
from limanda.sim.batch import nan_to_none
from limanda.sim.calendar import Calendar
from limanda.sim.engine import ScriptGenerator
from limanda.sim.errors import InputError
from limanda.sim.random import Streams
from limanda.sim.reactions import handler_specs_of
from limanda.sim.user_code.runner import SplitBatch
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False, slots=False)
class Fishery:
    """What a script is given. Its `stocks`, `fleets`, `areas`, `surveys` and `managers` are by name."""

    _context: ReplicateContext
    _closures: ScriptClosures = field(init=False)
    _user_entities: list[object] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        self._closures = ScriptClosures(self._context)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self._context, self._model._names)

    @cached_property
    def random(self) -> Streams:
        return Streams(self._context.draw_context)

    @cached_property
    def environment(self) -> Mapping[str, Any]:
        """Each series is one number or a table by year, as the scenario has it."""
        return _EnvironmentView(self._context)

    @cached_property
    def stocks(self) -> Mapping[str, StockHandle]:
        return NameDict(
            {name: StockHandle(name, self._context, self.calendar) for name in self._model.stocks}
        )

    @cached_property
    def fleets(self) -> Mapping[str, FleetHandle]:
        return NameDict(
            {
                name: FleetHandle(name, self._context, self._closures, self.calendar)
                for name in self._model.fleets
            }
        )

    @cached_property
    def areas(self) -> Mapping[str, Area]:
        return AreasByName(self._model._areas, self._context, self._closures)

    @cached_property
    def surveys(self) -> Mapping[str, SurveyHandle]:
        return NameDict({name: SurveyHandle(name, self._context) for name in self._model.surveys})

    @cached_property
    def managers(self) -> Mapping[str, ManagerHandle]:
        return NameDict({name: ManagerHandle(name, self._context) for name in self._model.managers})

    def measure(self, measure: MeasureName, **keys: object) -> float | None:
        """What a trigger with these keys would read now, or None if there is nothing to measure."""
        shared = (
            (key, measures.to_hashable(key, each)) for key, each in {"measure": measure, **keys}.items()
        )
        return nan_to_none(self._context.read(measures.read_indicator, *shared))

    def quota_left(self, stock: str, fleet: str | None = None, *, numbers: bool = False) -> float | None:
        """Tonnes under the tightest quota in force, or under those that bind one `fleet`. None if none is.

        What can be borrowed is not included. With `numbers`, it goes by the quotas in thousands of fish.
        """
        names = measures.to_hashable("stock", stock), measures.to_hashable("fleet", fleet)
        return nan_to_none(self._context.read(measures.read_quota_left, *names, bool(numbers)))

    def set(self, key: str, value: object) -> None:
        """Change the parameter at a dotted key, from now on."""
        regulations.submit_setting_change(self._context, key, value)

    def apply(self, action: Action) -> None:
        """Do anything that the timeline can, now or on the action's own dates."""
        regulations.submit_action(self._context, action)

    def add(self, entity: object) -> None:
        """Add an entity of your own: an object with methods that are marked `@reacts_to(...)`."""
        if self._has_entity(entity):
            raise InputError(f"this {type(entity).__name__} is in the fishery already")
        UserEntity(self._context, self.calendar, entity).register()
        self._user_entities.append(entity)

    def __repr__(self) -> str:
        return f"<fishery on {self.calendar.date}: stocks {list(self.stocks)}, fleets {list(self.fleets)}>"

    @property
    def _model(self) -> ModelSettings:
        model: ModelSettings = self._context.scheduler.simulation.model
        return model

    def _has_entity(self, entity: object) -> bool:
        return any(guest is entity for guest in self._user_entities)


@define(eq=False, repr=False)
class _EnvironmentView(Mapping[str, Any]):
    _context: ReplicateContext

    def __getitem__(self, name: str) -> Any:
        return self._current_series[name]

    def __contains__(self, name: object) -> bool:
        return name in self._current_series

    def __iter__(self) -> Iterator[str]:
        return iter(self._current_series)

    def __repr__(self) -> str:
        return repr(self._current_series)

    def __len__(self) -> int:
        return len(self._current_series)

    @property
    def _current_series(self) -> ReadOnlyEnvironment:
        context = self._context
        return ReadOnlyEnvironment(
            context.scheduler.simulation.environment.series, context.row if context.size == 1 else None
        )


def start_scripts(
    active: Simulation,
    processes: Sequence[Callable[[Fishery], object]],
    split_batch: SplitBatch | None = None,
) -> None:
    """Each is called as the fishery next runs. Those of one replicate share one `Fishery`.

    A party has its scripts under way already.
    """
    for context in active.user_code.set_up_contexts(active, split_batch):
        fishery = Fishery(context)
        for process in processes:
            script = _run_process(process, fishery)
            script.__name__ = name_of_rule(process)  # type: ignore[attr-defined]
            context.env.process(script)
    if processes:
        active.user_code.schedule_scripts()


def _run_process(process: Callable[[Fishery], object], fishery: Fishery) -> ScriptGenerator:
    script = process(fishery)
    if isinstance(script, Generator):
        yield from script
    elif handler_specs_of(type(script)) and not fishery._has_entity(script):
        raise InputError(f"the process {name_of_rule(process)!r} made an entity; pass that to fishery.add")
