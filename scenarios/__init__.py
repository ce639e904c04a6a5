"""Scenarios, their files, and running them once or many times."""

from limanda.entities.parameters.uncertain import Choice, Lognormal, Normal, ParameterDrawn, Uniform
from limanda.scenarios.files.tables import read_table
from limanda.scenarios.files.values import read_values
from limanda.scenarios.importing.importer import import_assessment
from limanda.scenarios.loading import bundled, load, open_run
from limanda.scenarios.log_queries.fishery_log import FisheryLog
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.scenario import Run, Scenario

__all__ = [
    "Choice",
    "FisheryLog",
    "Lognormal",
    "Normal",
    "ParameterDrawn",
    "Rows",
    "Run",
    "Scenario",
    "Uniform",
    "bundled",
    "import_assessment",
    "load",
    "open_run",
    "read_table",
    "read_values",
]
