"""Surveys and managers as a script sees them."""

from attrs import define

from limanda.entities.management.active_manager import ActiveManager
from limanda.entities.management.survey import ActiveSurvey


@define(eq=False, repr=False)
class SurveyHandle:
    """A survey, as `fishery.surveys[name]` gives it."""

    _survey: ActiveSurvey

    @property
    def name(self) -> str:
        return self._survey.name

    @property
    def index(self) -> float | None:
        """The latest index, or None before the first survey."""
        made = self._survey.observations
        return self._survey.engine.batch.number(made[-1].index) if made else None

    def __repr__(self) -> str:
        return f"<survey {self.name!r} of {self._survey.stock.name}: {len(self._survey.observations)} so far>"


@define(eq=False, repr=False)
class ManagerHandle:
    """A manager, as `fishery.managers[name]` gives it."""

    _manager: ActiveManager

    @property
    def name(self) -> str:
        return self._manager.name

    @property
    def tonnes(self) -> float | None:
        """The latest decision, or None before the first."""
        decision = self._manager.decision
        return None if decision is None else self._manager.engine.batch.number(decision)

    def __repr__(self) -> str:
        return f"<manager {self.name!r} of {self._manager.stock.name}: last decision {self.tonnes}>"
