"""Checks what a trigger or a script is to measure against the model."""

import warnings

import numpy as np

from limanda.entities.checks.parts import Checker, require_known
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import in_words
from limanda.entities.parameters.values import Shape
from limanda.entities.timeline.actions import Quota
from limanda.entities.timeline.conditions import Indicator, When
from limanda.entities.timeline.schedule import Action


def check_measure(measure: Indicator, checker: Checker) -> None:
    model = checker.model
    require_known("stock", measure.stock, model.stocks, "stock")
    require_known("area", measure.areas, model._areas, "areas")
    if measure.series is not None:
        require_known("environmental series", measure.series, model.environment, "series")
        Shape(checker.years).check(
            model.environment[measure.series], f"series (environment.{measure.series})"
        )
    elif measure.survey is not None:
        require_known("survey", measure.survey, model.surveys, "survey")
        survey = model.surveys[measure.survey]
        if measure.stock not in (None, survey.stock):
            raise SettingError(
                f"{measure.survey!r} is a survey of {survey.stock}, not of {measure.stock}", "stock"
            )
        if measure.measure == "mean_length" and not (survey.sample_size and model.stocks[survey.stock].grows):
            raise SettingError(
                f"{measure.survey!r} measures no fish; that needs a sample_size, and a stock with growth",
                "survey",
            )
    elif measure.stock is None and len(model.stocks) > 1:
        raise SettingError(f"missing; expected one of: {', '.join(model.stocks)}", "stock")
    else:
        stock = measure.stock or next(iter(model.stocks))
        if measure.measure == "ssb" and not model.stocks[stock].age_range:
            raise SettingError(
                f"{stock} is a biomass stock, without spawners; measure its biomass", "measure"
            )
        if measure.measure not in ("ssb", "biomass"):
            checker.fleets_on(stock, measure.fleets)


def check_condition(when: When, action: Action, checker: Checker) -> None:
    check_measure(when, checker)
    if when.measure == "quota_taken" and np.all(when.threshold > 2) and np.all(when.threshold <= 100):
        warnings.warn(
            f"quota_taken is a part of the quota, so {when.side} = {in_words(when.threshold)} means that "
            "many times it; a percentage? divide by 100",
            stacklevel=1,
        )
    if when.measure == "quota_taken" and isinstance(action, Quota) and action.for_days is None:
        measured = when.stock or action.stock, frozenset(when.fleets or ()), frozenset(when.areas or ())
        if measured == action.scope[:3]:
            raise SettingError(
                "this quota would replace the one that it goes by, and so end at once; give for_days"
            )
