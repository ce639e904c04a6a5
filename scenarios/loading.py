"""Opens scenario files, bundled or the user's own, and the folders of runs."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import join_key, set_at_key
from limanda.entities.parameters.limits import MAX_KEY_DEPTH
from limanda.scenarios.files.references import resolve_file_references
from limanda.scenarios.running.storage.run_folder import read_run
from limanda.scenarios.scenario import Run, Scenario
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.files import read_text

_BUNDLED_FOLDER = Path(__file__).parent / "bundled"
_MAX_FILE_BYTES = 50_000_000
_TOO_DEEP_KEY_PATTERN = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){200}""")
"""To parse a key takes time and memory as the square of its parts."""


def bundled() -> dict[str, Path]:
    """The files of the scenarios that come with limanda, by name."""
    return dict(sorted((path.stem, path) for path in _BUNDLED_FOLDER.glob("*.toml")))


def load(source: str | Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Load a bundled scenario by name, or a TOML file, with some values changed by dotted key.

    A path in the file is relative to the file, and one in `overrides` to the current folder.
    """
    path = _find_scenario_file(source)
    table = {"name": path.stem} | _parse_toml(read_text(path, _MAX_FILE_BYTES), path)
    try:
        with resolve_file_references(overrides or {}, Path(), table) as changes:
            # A file that an override replaces need not exist.
            for key, value in changes.items():
                set_at_key(table, key, value)
            with resolve_file_references(
                {join_key(key): value for key, value in table.items()}, path.parent, table
            ) as read:
                return Scenario.read(dict(zip(table, read.values(), strict=True)))
    except SettingError as error:
        raise InputError(f"{source}: {error}") from None


def open_run(folder: str | Path) -> Run:
    """Open a run's folder. Its log is read only as far as each question needs."""
    stored = read_run(folder)
    return Run(stored.settings, stored.seed, stored.replicates, stored.log)


def _find_scenario_file(source: str | Path) -> Path:
    path, known = Path(source).expanduser(), bundled()
    if isinstance(source, str) and source in known:
        return known[source]
    if isinstance(source, str) and source == path.stem and not path.exists():
        hint = f" For the file, write {source}.toml." if path.with_suffix(".toml").exists() else ""
        raise InputError(
            f"{unknown_name_message('scenario', source, known)} Or give the path of a TOML file.{hint}"
        )
    return path


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    if _TOO_DEEP_KEY_PATTERN.search(text):
        raise InputError(f"{path} has a key that is nested deeper than the limit of {MAX_KEY_DEPTH} keys")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ""
        if "\\" in text and ("scape" in str(error) or "hex" in str(error)):
            hint = " Write a Windows path in 'single quotes', or with / between its parts."
        elif any(mark in text for mark in "\u201c\u201d\u00a0"):
            hint = " The file has curly quotation marks or no-break spaces; use plain ones."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
