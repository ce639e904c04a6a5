"""`SurveyHandle` and `ManagerHandle`, through which a script reads surveys and managers.

Both are read-only. The state behind them is in `SurveyState` (management/survey.py) and `ManagerState`
(management/manager_state.py).
"""

from attrs import define

from limanda.entities.simulation import Simulation
from limanda.sim.batch import ByReplicate, nan_to_none
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class SurveyHandle:
    """A survey, as a script gets it from `fishery.surveys[name]`."""

    _name: str
    _context: ReplicateContext

    @property
    def name(self) -> str:
        return self._name

    @property
    def index(self) -> float | None:
        """The latest index of abundance.

        It is None before the first survey, and when a survey of a fleet's catch had no catch to sample.
        """
        return nan_to_none(self._context.read(_read_latest_observation, self._name, "index"))

    @property
    def mean_length(self) -> float | None:
        """The mean length in the latest sample, or None if that had no fish or no lengths."""
        return nan_to_none(self._context.read(_read_latest_observation, self._name, "mean_length"))

    def __repr__(self) -> str:
        survey = self._context.scheduler.simulation.surveys[self._name]
        return f"<survey {self.name!r} of {survey.stock.name}: {len(survey.observations)} so far>"


@define(eq=False, repr=False)
class ManagerHandle:
    """A manager, as a script gets it from `fishery.managers[name]`."""

    _name: str
    _context: ReplicateContext

    @property
    def name(self) -> str:
        return self._name

    @property
    def tonnes(self) -> float | None:
        """The tonnes of the manager's latest decision, such as a TAC, or None before the first."""
        return self._context.read(_read_latest_decision, self._name)

    def __repr__(self) -> str:
        stock = self._context.scheduler.simulation.managers[self._name].stock
        return f"<manager {self.name!r} of {stock.name}: last decision {self.tonnes}>"


def _read_latest_observation(simulation: Simulation, survey: str, attribute: str) -> ByReplicate | None:
    """Give one field of a survey's latest observation, or None if there is no such value yet."""
    return getattr(simulation.surveys[survey].latest, attribute, None)


def _read_latest_decision(simulation: Simulation, manager: str) -> ByReplicate | None:
    decision = simulation.managers[manager].decision
    return decision.tonnes if decision else None
