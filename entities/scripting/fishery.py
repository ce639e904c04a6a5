"""`Fishery`, the object that a user's script is given, and the code that starts the scripts of a run.

A script is a function or generator that takes a `Fishery`. Through it the script waits for dates and events,
reads stocks and fleets, and changes settings and regulations. Each replicate has its own `Fishery`, whose
`ReplicateContext` passes the reads and commands on to the batch (see `limanda.sim.user_code`).
"""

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
from limanda.sim.engine import ProcessGenerator
from limanda.sim.errors import InputError, refuse_async
from limanda.sim.random import Streams
from limanda.sim.reactions import handler_specs_of
from limanda.sim.user_code.runner import SplitBatch
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False, slots=False)
class Fishery:
    """The running fishery as a script sees it. It is the one argument of every script.

    Wait with `yield fishery.calendar...`. Look up `stocks`, `fleets`, `areas`, `surveys` and `managers` by
    name. Change the fishery through those, or with `set`, `apply` and `add`.
    """

    _context: ReplicateContext
    _closures: ScriptClosures = field(init=False)
    _user_entities: list[object] = field(factory=list, init=False)
    """The objects that have been passed to `add`."""

    def __attrs_post_init__(self) -> None:
        self._closures = ScriptClosures(self._context)

    @cached_property
    def calendar(self) -> Calendar:
        """The present date, and the dates and events that a script can wait for or subscribe to."""
        return Calendar(self._context, self._model._names)

    @cached_property
    def random(self) -> Streams:
        """Random numbers that the run's seed repeats. One purpose at one instant gives the same numbers."""
        return Streams(self._context.draw_context)

    @cached_property
    def environment(self) -> Mapping[str, Any]:
        """The environmental series by name, as they stand now.

        Each is one number or a table by year, as the scenario has it. They are read-only: change one with
        `set`.
        """
        return _EnvironmentView(self._context)

    @cached_property
    def stocks(self) -> Mapping[str, StockHandle]:
        """The stocks by name."""
        return NameDict(
            {name: StockHandle(name, self._context, self.calendar) for name in self._model.stocks}
        )

    @cached_property
    def fleets(self) -> Mapping[str, FleetHandle]:
        """The fleets by name."""
        return NameDict(
            {
                name: FleetHandle(name, self._context, self._closures, self.calendar)
                for name in self._model.fleets
            }
        )

    @cached_property
    def areas(self) -> Mapping[str, Area]:
        """The areas by name. A zone can be looked up too, but is not listed."""
        return AreasByName(self._model._areas, self._context, self._closures)

    @cached_property
    def surveys(self) -> Mapping[str, SurveyHandle]:
        """The surveys by name."""
        return NameDict({name: SurveyHandle(name, self._context) for name in self._model.surveys})

    @cached_property
    def managers(self) -> Mapping[str, ManagerHandle]:
        """The managers by name."""
        return NameDict({name: ManagerHandle(name, self._context) for name in self._model.managers})

    def measure(self, measure: MeasureName, **keys: object) -> float | None:
        """Read anything that the condition of a trigger can measure.

        Parameters
        ----------
        measure
            What to measure, such as "catch", "discard_share" or "ssb".
        **keys
            The keys of a `When` that go with the measure, such as `stock`, `fleets`, `areas` and `days`.

        Returns
        -------
        The value now, or None if there is nothing to measure, as for a catch rate without any fishing.
        """
        all_keys = {"measure": measure, **keys}
        hashable_keys = ((key, measures.to_hashable(key, value)) for key, value in all_keys.items())
        return nan_to_none(self._context.read(measures.read_indicator, *hashable_keys))

    def quota_left(self, stock: str, fleet: str | None = None, *, numbers: bool = False) -> float | None:
        """Read how much is left under the tightest quota in force on a stock.

        Parameters
        ----------
        stock
            The name of the stock.
        fleet
            The name of a fleet, to count only the quotas that bind it.
        numbers
            Whether to go by the quotas in numbers of fish, in place of those in tonnes.

        Returns
        -------
        Tonnes, or thousands of fish, without what may be borrowed. None if no such quota is in force.
        """
        names = measures.to_hashable("stock", stock), measures.to_hashable("fleet", fleet)
        return nan_to_none(self._context.read(measures.read_quota_left, *names, bool(numbers)))

    def set(self, key: str, value: object) -> None:
        """Change a setting from now on.

        Parameters
        ----------
        key
            The setting's dotted key, such as "fleets.trawl.catches.cod.catchability".
        value
            The new value, in any form that a scenario takes for that key.
        """
        regulations.submit_setting_change(self._context, key, value)

    def apply(self, action: Action) -> None:
        """Do anything that an entry of the timeline can.

        Parameters
        ----------
        action
            An action such as `Close` or `Quota`. It takes effect on its own dates or, without `at`, now.
        """
        regulations.submit_action(self._context, action)

    def add(self, entity: object) -> None:
        """Add an entity of your own, which then reacts to events and dates for the rest of the run.

        Parameters
        ----------
        entity
            An object with methods that are marked `@reacts_to(...)`.
        """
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
        return any(added is entity for added in self._user_entities)


@define(eq=False, repr=False)
class _EnvironmentView(Mapping[str, Any]):
    """The mapping behind `fishery.environment`. It looks up the series on each use, to show changes."""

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
        row = context.row if context.size == 1 else None
        return ReadOnlyEnvironment(context.scheduler.simulation.environment.series, row)


def start_scripts(
    simulation: Simulation,
    processes: Sequence[Callable[[Fishery], object]],
    split_batch: SplitBatch | None = None,
) -> None:
    """Set up the user's scripts, to be called as soon as the simulation next runs.

    The scripts of one replicate share one `Fishery`. Replicates that have left another batch come as a
    `split_batch`. Their scripts are under way already, and are not started again.
    """
    for context in simulation.user_code.set_up_contexts(simulation, split_batch):
        fishery = Fishery(context)
        for process in processes:
            script = _run_process(process, fishery)
            script.__name__ = name_of_rule(process)  # type: ignore[attr-defined]
            context.env.process(script)
    if processes:
        simulation.user_code.schedule_scripts()


def _run_process(process: Callable[[Fishery], object], fishery: Fishery) -> ProcessGenerator:
    """Call a user's script and, if it is a generator, run it to its end."""
    script = process(fishery)
    if isinstance(script, Generator):
        yield from script
        return
    refuse_async(script)
    if handler_specs_of(type(script)) and not fishery._has_entity(script):
        raise InputError(f"the process {name_of_rule(process)!r} made an entity; pass that to fishery.add")
