"""Scenarios, their files, and running them once or many times."""

from limanda.scenarios.assessment.importer import import_assessment
from limanda.scenarios.files.scenario_file import bundled, load
from limanda.scenarios.files.tables import read_table
from limanda.scenarios.files.values import read_values
from limanda.scenarios.run import Run
from limanda.scenarios.running.folder import open_run
from limanda.scenarios.scenario import Scenario
from limanda.scenarios.uncertain import Choice, Lognormal, Normal, ParameterDrawn, Uniform

__all__ = [
    "Choice",
    "Lognormal",
    "Normal",
    "ParameterDrawn",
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
