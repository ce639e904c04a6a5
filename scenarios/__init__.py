"""Loads scenarios, runs them once or many times, and holds their results.

Start with `load` (loading.py), which reads a `Scenario` from a TOML file. `Scenario.run` (scenario.py) gives
a `Run`, which has the tables of results and a `FisheryLog` of everything that happened. `open_run` reads a
saved run back, and `import_assessment` makes a scenario from a stock assessment.

Among the folders, `files` reads tables of data, `importing` reads assessments, `equilibrium` finds steady
states, `running` runs and stores the replicates, and `log_queries` answers questions about a log.
"""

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
