"""The check that a model's stocks, fleets, management and timeline fit together.

`check_model` is the entry point of this package. A `Scenario` calls it as it is made.
"""

from limanda.entities.checks.entities import ModelChecker
from limanda.entities.checks.timeline import check_timeline
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key


def check_model(model: ModelSettings) -> None:
    """Raise a `SettingError`, with the key at fault, unless the model can be run."""
    if not model.stocks:
        raise SettingError("expected at least one stock", "stocks")
    first, last = model.years
    ModelChecker(model, range(first, last + 1)).check_all()
    check_timeline(model.timeline, model, scripted=bool(model.processes))
    _check_uncertain(model)


def _check_uncertain(model: ModelSettings) -> None:
    """Check that no uncertain parameter is drawn twice, and that each key accepts a typical draw."""
    keys = [parameter.key for parameter in model._uncertain_parameters]
    # Going backwards puts the blame for a repeated key on its later entry.
    for position, entry in reversed(list(enumerate(model.uncertain))):
        with errors_under_key(f"uncertain.{position}"):
            for parameter in entry._parameters:
                if keys.count(parameter.key) > 1:
                    raise SettingError(f"{parameter.key} is drawn twice", "key")
            model.apply_draws((parameter, parameter.typical_value) for parameter in entry._parameters)
