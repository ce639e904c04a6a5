"""Fixtures and settings for all the tests."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from limanda.cli import main
from studies import study  # noqa: F401

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
_REFERENCE = Path(os.environ.get("LIMANDA_REFERENCE_DATA", Path(__file__).parents[2] / "shared")).resolve()
_NO_REFERENCE = f"no reference data in {_REFERENCE}; set LIMANDA_REFERENCE_DATA"


def pytest_collection_modifyitems(items):
    """Let made-up fisheries have settings without effect, as many tests give those on purpose.

    The manual, other people's cases, imported assessments and the papers must still have none.
    """
    for item in items:
        if not {"manual", "reference", "importing", "papers"} & set(item.path.parent.parts[-2:]):
            item.add_marker(pytest.mark.filterwarnings("ignore:::limanda.entities.checks.unused.search"))


@pytest.fixture
def reference():
    """The folder of other people's data, which the repository may not hold. See CONTRIBUTING.md."""
    if not (_REFERENCE / "data").is_dir():
        pytest.skip(_NO_REFERENCE)
    return _REFERENCE


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def limanda(capsys):
    """Run the command, check its exit status, and give what it printed."""

    def call(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert exit_.value.code == status, printed.err
        return printed

    return call


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI, a test that cannot run has failed, unless all that it lacks is the folder of reference data."""
    report = yield
    if report.skipped and os.environ.get("LIMANDA_NO_SKIPS") and _NO_REFERENCE not in report.longrepr[-1]:
        report.outcome = "failed"
    return report
