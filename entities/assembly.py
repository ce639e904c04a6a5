"""Builds the entities of one batch of replicates, and connects them to the engine."""

from collections.abc import Mapping

from limanda.entities.biology.stock import BiomassStock, Stock
from limanda.entities.checks.size import MemoryGuard, check_memory, estimate_memory
from limanda.entities.decisions.controller import FleetController
from limanda.entities.decisions.scheduler import DecisionScheduler
from limanda.entities.fishing.access import AreaClosures
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.effort_schedule import DatedEffortChange, EffortSchedule, as_fixed_effort
from limanda.entities.fishing.fleet_state import Fleets, FleetState
from limanda.entities.fishing.gear import NO_YIELDS, REVENUE
from limanda.entities.forecasting.snapshot import Forecaster
from limanda.entities.management.controls import ManagementControls
from limanda.entities.management.data_history import DataHistory
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.survey import SurveyState
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.limits import MAX_WINDOW_DAYS
from limanda.entities.parameters.names import NameDict
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.biomass import LogisticPopulation, MonthlyPopulation
from limanda.entities.populations.environment import EnvironmentState
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import CapEffort, Close, DieOff, Release, Set
from limanda.entities.timeline.indicators import IndicatorReader
from limanda.entities.timeline.monitors import Triggers
from limanda.entities.timeline.overrides import ParameterOverrides
from limanda.entities.timeline.schedule import ActionTargets
from limanda.entities.timeline.timeline import Timeline
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.scheduler import VesselScheduler
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.clock import evenly_spaced_dates
from limanda.sim.engine import Engine
from limanda.sim.order import Phase
from limanda.sim.user_code.runner import UserCodeRunner


def build_simulation(
    engine: Engine,
    model: ModelSettings,
    user_code: UserCodeRunner | None = None,
    undrawn: ModelSettings | None = None,
) -> Simulation:
    """Make the entities of a model, ready to run from its first day.

    Parameters
    ----------
    engine
        The clock, log and random numbers of one batch of replicates.
    model
        The settings, with any uncertain parameters already drawn.
    user_code
        What runs the user's rules and scripts. The default calls each once for the whole batch.
    undrawn
        The settings before the draws, which are all that an assessment may know of the stock. A run gives
        them. A search for an equilibrium does not, and as that may end in any year, only one year is counted
        against the limit on memory beforehand.
    """
    memory = estimate_memory(undrawn or model, engine.detail, years=None if undrawn else 1)
    check_memory(memory)
    user_code = user_code or UserCodeRunner(engine)
    areas = model._areas
    environment = EnvironmentState(engine, NameDict(model.environment))
    area_closures = AreaClosures(engine, areas)
    stocks = {name: _population(name, model, engine, environment, user_code) for name in model.stocks}
    fleets = Fleets({name: _fleet_state(name, model, engine, stocks) for name in model.fleets})
    dynamics = FishingDynamics(engine, stocks, fleets)

    controllers = {}
    for name, fleet in model.fleets.items():
        if not fleet.trips:
            effort_may_change = _may_change(model, "fleets", name, "effort")
            controllers[name] = FleetController(
                fleet, fleets[name], dynamics, environment.series, user_code, effort_may_change
            )
    decision_scheduler = DecisionScheduler(engine, controllers, dynamics)
    quotas = Quotas(engine, areas, fleets, dynamics)
    vessels_by_fleet = {
        name: FleetVessels(state, model._geography, _yield_columns_for_vessels(model))
        for name, state in sorted(fleets.items())
        if isinstance(state, VesselFleetState)
    }
    vessel_scheduler = VesselScheduler(engine, vessels_by_fleet, dynamics, quotas, user_code)

    surveys = {
        name: SurveyState(name, survey, engine, stocks[survey.stock], dynamics)
        for name, survey in model.surveys.items()
    }
    managers = {}
    for name, manager in model.managers.items():
        stock = stocks[manager.stock]
        its_fleets = Fleets({state.name: state for state in fleets.select(None, stock.name)})
        controls = ManagementControls(
            name, engine, stock, its_fleets, quotas, decision_scheduler, dynamics.history
        )
        data_history = _data_history(name, model, undrawn or model, controls, surveys, dynamics)
        managers[name] = ManagerState(name, manager, engine, controls, data_history, user_code)
    if model.processes:
        quotas.schedule_renewals(
            evenly_spaced_dates(1)
        )  # A script may bring in a quota at each replicate's own time.
        dynamics.history.extend_retention(years=len(range(*model.years)) + 1)

    overrides = ParameterOverrides(engine, model._sections)
    indicators = IndicatorReader(engine, areas, stocks, fleets, dynamics, quotas, surveys, environment)
    triggers = Triggers(engine, indicators)
    timeline = Timeline(engine, ActionTargets(stocks, fleets, quotas, overrides, vessel_scheduler), triggers)
    for action in model.timeline:
        timeline.add(action)
    _list_dated_closures(model, fleets)
    for name in controllers:
        _schedule_effort(model, fleets[name])

    simulation = Simulation(
        model=model,
        engine=engine,
        user_code=user_code,
        environment=environment,
        area_closures=area_closures,
        stocks=stocks,
        fleets=fleets,
        dynamics=dynamics,
        decision_scheduler=decision_scheduler,
        quotas=quotas,
        vessel_scheduler=vessel_scheduler,
        surveys=surveys,
        managers=managers,
        overrides=overrides,
        triggers=triggers,
        timeline=timeline,
    )
    changeable_managers = {name for name in managers if _may_change(model, "managers", name)}
    if model.processes or changeable_managers:
        dynamics.history.extend_retention(
            days=MAX_WINDOW_DAYS
        )  # A new quota may count from any day of the last year.
    if engine.batch.size == 1:
        engine.step_observers += (MemoryGuard(memory, dynamics.history).check,)
    engine.register([*simulation.entities(), Forecaster(simulation, changeable_managers)])
    return simulation


def _population(
    name: str, model: ModelSettings, engine: Engine, environment: EnvironmentState, user_code: UserCodeRunner
) -> AnyPopulation:
    """Make the entity of one stock, of the class that its settings call for."""
    stock, geography = model.stocks[name], model._geography
    if isinstance(stock, BiomassStock):
        kind = MonthlyPopulation if stock.r is None else LogisticPopulation
        return kind(name, stock, engine, geography)
    assert isinstance(stock, Stock)
    adjusts_fish = any(isinstance(action, DieOff | Release) for action in model.timeline)
    tracks_plus_group_cohorts = bool(model.processes) or adjusts_fish or engine.detail == "cohorts"
    return AgePopulation(
        name, stock, engine, geography, environment.series, user_code, tracks_plus_group_cohorts
    )


def _fleet_state(
    name: str, model: ModelSettings, engine: Engine, stocks: Mapping[str, AnyPopulation]
) -> FleetState:
    fleet = model.fleets[name]
    kind = VesselFleetState if fleet.trips else FleetState
    return kind(name, fleet, engine, model._areas, {stock: stocks[stock] for stock in fleet.catches})


def _list_dated_closures(model: ModelSettings, fleets: Fleets) -> None:
    """Give each fleet the closures of all years, if a cap's fishing year may run past a 1 January."""
    caps = (action for action in model.timeline if isinstance(action, CapEffort))
    if model.processes or not all(fishing_year(cap.year_starts).is_calendar_year for cap in caps):
        closures = [action for action in model.timeline if isinstance(action, Close)]
        for fleet in fleets.values():
            notices = [notice for closure in closures for notice in closure._dated_notices_to(fleet)]
            fleet.effort_limits.dated_closures = notices


def _schedule_effort(model: ModelSettings, fleet: FleetState) -> None:
    """Tell a fleet of the dated changes to its effort, and have it review its limits at news of them."""
    engine = fleet.engine
    changes = []
    for action in model.timeline:
        if isinstance(action, Set) and action.when is None:
            parts = split_key(action.key)
            if parts[:3] == ("fleets", fleet.name, "effort"):
                year = parts[3] if len(parts) > 3 else None
                spans = action.spans(engine.start, engine.end)
                changes.append(DatedEffortChange(year, as_fixed_effort(action.value), action.factor, spans))
    schedule = EffortSchedule(as_fixed_effort(model.fleets[fleet.name].effort), changes)
    fleet.effort_limits.schedule = schedule
    for tick in sorted(schedule.news_ticks):
        if engine.start < tick < engine.end:
            engine.call_at(tick, Phase.EXPIRY, fleet.review_effort_limit)


def _data_history(
    name: str,
    model: ModelSettings,
    undrawn: ModelSettings,
    controls: ManagementControls,
    surveys: Mapping[str, SurveyState],
    dynamics: FishingDynamics,
) -> DataHistory:
    """A manager's store of past data. It keeps only what the manager could come to use, to save time."""
    manager = model.managers[name]
    its_surveys = {survey.name: survey for survey in surveys.values() if survey.stock is controls.stock}
    looks_back = manager.assessment is not None or manager.rule.looks_back
    history = DataHistory(
        name, manager, controls, its_surveys, looks_back or _may_change(model, "managers", name)
    )

    fits_ages = manager.assessment is not None and manager.assessment.uses_ages
    may_fit_ages = fits_ages or _timeline_changes(model, "managers", name, "assessment")
    has_samples = any(survey.settings.sample_size for survey in its_surveys.values())
    uses_ages = may_fit_ages and (has_samples or _may_change(model, "surveys"))
    if uses_ages or manager.rule.uses_lengths or _timeline_changes(model, "managers", name, "rule"):
        history.keep_samples(dynamics, undrawn.stocks[manager.stock], of_the_dead=uses_ages)
    return history


def _yield_columns_for_vessels(model: ModelSettings) -> int:
    """How many columns of yield vessels must keep track of.

    Landings, discards and revenue are enough, unless a quota may count numbers or dead discards.
    """
    quotas = [terms for terms in (*model.timeline, *model.managers.values()) if isinstance(terms, QuotaTerms)]
    if _may_change(model, "managers") or any(terms.in_numbers or terms.counts == "dead" for terms in quotas):
        return NO_YIELDS.shape[-1]
    return REVENUE + 1


def _may_change(model: ModelSettings, *key: str) -> bool:
    """Whether a script or the timeline may change a setting under a key during the run."""
    return bool(model.processes) or _timeline_changes(model, *key)


def _timeline_changes(model: ModelSettings, *key: str) -> bool:
    changed_keys = (split_key(action.key) for action in model.timeline if isinstance(action, Set))
    return any(changed[: len(key)] == key for changed in changed_keys)
