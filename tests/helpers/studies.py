"""A made-up study whose code is in modules of its own, for the tests of workers and of resuming.

`FILES` holds the modules, which reach their code and data in as many ways as we could think of. Each of
`EDITS` changes code that the scenario uses, and each of `IDLE_EDITS` changes nothing that it uses.
"""

import importlib
import sys
from pathlib import Path

import pytest

from support import written

FILES = {
    "my_study.py": """
        from __future__ import annotations

        import dataclasses, enum, functools, threading
        from typing import Optional

        import attrs
        import numpy as np
        import pandas
        import polars as pl
        import scipy.special

        import my_tools.prices
        from limanda.entities import Gravity
        from limanda.scenarios import load
        from limanda.sim import Event
        from my_tools.limits import ceiling

        EFFORT = 0.5
        DARING = 1.01
        YEAR = 1
        UNUSED = 1
        TABLE = pl.DataFrame({"share": [0.9]})
        WEIGHTS = np.array([1.0, 2.0, 3.0])
        AREAS = {"A", "B", "C"}
        LOCK = threading.Lock()

        @attrs.frozen(kw_only=True)
        class Sampled(Event):
            says = "sampled {tonnes}"
            tonnes: Optional[float]

        class Mood(enum.Enum):
            BOLD = 1.1

            def __init__(self, value):
                self.daring = DARING

        class Registered:
            KINDS = {}

            def __init_subclass__(cls, key):
                cls.KINDS[key] = cls.__name__, cls.size > 0

        class Small(Registered, key="small"):
            size = 0.98

        class Wrapper:
            def __init__(self, **values):
                self._values = values

            def __getattr__(self, name):
                return self._values[name] if name in self._values else object.__getattribute__(self, name)

        WRAPPED = Wrapper(skill=0.97)
        YEARS = pandas.DataFrame({"year": [1, 2], "luck": [1.0, 0.6]})

        @dataclasses.dataclass(frozen=True)
        class Terms:
            scale: float = 1.0

            @functools.cached_property
            def doubled(self):
                return 2 * self.scale

        class Base(Gravity):
            def liking(self):
                return 4.0

        class Mine(Base):
            def weights(self, view):
                return WEIGHTS * [self.liking(), 1, len(AREAS)]

        @functools.lru_cache
        def remembered():
            return 0.95

        @functools.singledispatch
        def damped(value):
            return value * 0.85

        def unused():
            return "nothing"

        def effort(view, margin=1.02):
            from my_tools import late  # A comment.

            with LOCK:
                wanted = EFFORT * TABLE["share"][0] * Mood.BOLD.value * Terms().doubled * margin
            wanted *= remembered() * Mood.BOLD.daring * Registered.__subclasses__()[-1].size * WRAPPED.skill
            wanted *= YEARS.query("year == @YEAR")["luck"].item()
            return damped(min(wanted, ceiling()) * late.factor() * scipy.special.expit(my_tools.prices.PRICE))

        def sampler(share):
            def sample(fishery):
                yield fishery.calendar.next("06-01")
                fishery.calendar.emit(Sampled(tonnes=share * fishery.stocks["cod"].biomass))

            return sample

        def scenario():
            rules = {"fleets.trawl.effort": effort, "fleets.trawl.allocation": Mine()}
            return load("cod", {"years": [2001, 2002], **rules}).with_process(sampler(0.01))
    """,
    "my_tools/__init__.py": "",
    "my_tools/prices.py": "PRICE = 1.5\nOLD_PRICE = 7",
    "my_tools/limits.py": "HIGHEST = 0.8\ndef ceiling(): return HIGHEST",
    "my_tools/late.py": """
        def factor():
            from .deep import DEPTH
            return DEPTH * 1.3
    """,
    "my_tools/deep.py": "DEPTH = 0.7",
}
EDITS = [
    ("EFFORT = 0.5", "EFFORT = 0.4", "my_study.EFFORT"),
    ("[0.9]", "[0.8]", "my_study.TABLE"),
    ("2.0, 3.0", "2.5, 3.0", "my_study.WEIGHTS"),
    ("sampled {", "weighed {", "Sampled"),
    ("BOLD = 1.1", "BOLD = 0.6", "Mood"),
    ("DARING = 1.01", "DARING = 0.91", "Mood, my_study.DARING"),
    ("size = 0.98", "size = 0.88", "Small"),
    ("skill=0.97", "skill=0.87", "my_study.WRAPPED"),
    ("YEAR = 1\n", "YEAR = 2\n", "my_study.YEAR"),
    ("2 * self.scale", "1 * self.scale", "Terms.doubled"),
    ("return 4.0", "return 9.0", "Base.liking"),
    ("return 0.95", "return 0.35", "remembered"),
    ("* 0.85", "* 0.45", "damped"),
    ("margin=1.02", "margin=0.52", "effort"),
    ("sampler(0.01)", "sampler(0.02)", "sampler.<locals>.sample"),
    ("PRICE = 1.5", "PRICE = 0.5", "my_tools.prices.PRICE"),
    ("HIGHEST = 0.8", "HIGHEST = 0.01", "my_tools.limits.HIGHEST"),
    ("DEPTH * 1.3", "DEPTH * 1.1", "factor"),
    ("DEPTH = 0.7", "DEPTH = 0.2", "my_tools.deep.DEPTH"),
]
"""A piece of text, what takes its place, and the label of what that changes."""
IDLE_EDITS = [
    ("UNUSED = 1", "UNUSED = 2\n\n\n# All below moves down."),
    ('"nothing"', '"something"'),
    ("A comment.", "Another."),
    ("OLD_PRICE = 7", "OLD_PRICE = 8"),
]


@pytest.fixture
def study(monkeypatch):
    """Write the study's files into the folder "code", and yield its main module."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path("code").resolve())
    for name, text in FILES.items():
        written(Path("code", name), text)
    yield _imported_afresh()
    _forget()


def edit(old, new):
    """Replace some text in the one file that has it, and return the main module imported anew."""
    (file,) = (path for path in Path("code").rglob("*.py") if old in path.read_text())
    file.write_text(file.read_text().replace(old, new))
    return _imported_afresh()


def _imported_afresh():
    """Return the study's main module, imported again from its files."""
    _forget()
    importlib.invalidate_caches()
    return importlib.import_module("my_study")


def _forget():
    """Remove the study's modules from `sys.modules`."""
    for name in [module for module in sys.modules if module.startswith(("my_study", "my_tools"))]:
        del sys.modules[name]
