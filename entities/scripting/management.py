"""Surveys and managers as a script sees them."""

from attrs import define

from limanda.entities.simulation import Simulation
from limanda.sim.batch import Array, nan_to_none
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class SurveyHandle:
    """A survey, as `fishery.surveys[name]` gives it."""

    _name: str
    _context: ReplicateContext

    @property
    def name(self) -> str:
        return self._name

    @property
    def index(self) -> float | None:
        """The latest index, or None before the first survey and where a fleet had no catch to sample."""
        return nan_to_none(self._context.read(_read_latest_observation, self._name, "index"))

    @property
    def mean_length(self) -> float | None:
        """Of the latest sample, or None if that had no fish or no lengths."""
        return nan_to_none(self._context.read(_read_latest_observation, self._name, "mean_length"))

    def __repr__(self) -> str:
        survey = self._context.scheduler.simulation.surveys[self._name]
        return f"<survey {self.name!r} of {survey.stock.name}: {len(survey.observations)} so far>"


@define(eq=False, repr=False)
class ManagerHandle:
    """A manager, as `fishery.managers[name]` gives it."""

    _name: str
    _context: ReplicateContext

    @property
    def name(self) -> str:
        return self._name

    @property
    def tonnes(self) -> float | None:
        """The latest decision, or None before the first."""
        return self._context.read(_read_latest_decision, self._name)

    def __repr__(self) -> str:
        stock = self._context.scheduler.simulation.managers[self._name].stock
        return f"<manager {self.name!r} of {stock.name}: last decision {self.tonnes}>"


def _read_latest_observation(simulation: Simulation, survey: str, what: str) -> Array | None:
    return getattr(simulation.surveys[survey].latest, what, None)


def _read_latest_decision(simulation: Simulation, manager: str) -> Array | None:
    decision = simulation.managers[manager].decision
    return decision.tonnes if decision else None
