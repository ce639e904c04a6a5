"""Opens scenario files and the folders of saved runs.

`load` reads a `Scenario` from a TOML file, which is the user's own or one of those that `bundled` lists.
`open_run` reads back a `Run` that was saved in a folder.
"""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import explaining_absent_lists, join_key, set_at_key, to_table
from limanda.entities.parameters.limits import MAX_KEY_DEPTH
from limanda.scenarios.files.references import leads_into_file, resolve_file_references
from limanda.scenarios.overruled import overruled_changes
from limanda.scenarios.running.storage.run_folder import read_run
from limanda.scenarios.scenario import Run, Scenario
from limanda.sim.errors import InputError, unknown_name_message, warn_user
from limanda.sim.files import read_text

_BUNDLED_FOLDER = Path(__file__).parent / "bundled"
_MAX_FILE_BYTES = 50_000_000
_TOO_DEEP_KEY_PATTERN = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){200}""")
"""Matches a dotted key of over 200 parts. The cost of parsing a key grows as the square of its parts."""


def bundled() -> dict[str, Path]:
    """List the scenarios that come with limanda.

    Returns
    -------
    dict
        The path of each scenario's TOML file, by the name that `load` accepts.
    """
    return dict(sorted((path.stem, path) for path in _BUNDLED_FOLDER.glob("*.toml")))


def load(source: str | Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Load a scenario from a TOML file, or a bundled scenario by its name.

    Any tables that the scenario points to are read at once. Their paths are relative to the scenario's file.

    Parameters
    ----------
    source
        The path of a TOML file, or a name from `bundled`.
    overrides
        Values to change, by dotted key, such as `{"stocks.cod.natural_mortality": 0.3}`. A path among these
        values is relative to the current folder. A warning names any value that a draw, the timeline or a
        later override replaces.

    Returns
    -------
    Scenario
        The validated scenario. It is named after its file, unless the file gives a `name`.
    """
    path = _find_scenario_file(source)
    table = {"name": path.stem} | _parse_toml(read_text(path, _MAX_FILE_BYTES), path)
    as_in_file = to_table(table) if overrides else table
    try:
        with (
            resolve_file_references(overrides or {}, Path(), table) as changes,
            explaining_absent_lists(as_in_file, changes),
        ):
            # The overrides are applied first, so a file that an override replaces need not exist.
            inside_files = {}
            for key, value in changes.items():
                if leads_into_file(table, key):
                    inside_files[key] = value
                else:
                    set_at_key(table, key, value)
            by_dotted_key = {join_key(key): value for key, value in table.items()}
            with resolve_file_references(by_dotted_key, path.parent, table) as resolved:
                table = dict(zip(table, resolved.values(), strict=True))
                for key, value in inside_files.items():
                    set_at_key(table, key, value)
                scenario = Scenario.read(table)
    except SettingError as error:
        raise InputError(f"{source}: {error}") from None
    warn_user(overruled_changes(changes, as_in_file, scenario))
    return scenario


def open_run(folder: str | Path) -> Run:
    """Open a run that was saved in a folder.

    Parameters
    ----------
    folder
        The folder that the run was saved in.

    Returns
    -------
    Run
        The run's results. The log stays on disk, and is read only as far as each query needs.
    """
    stored = read_run(folder)
    return Run(stored.settings, stored.seed, stored.replicates, stored.log)


def _find_scenario_file(source: str | Path) -> Path:
    """Return the path that `source` stands for. A bundled scenario's name wins over a file of that name."""
    path = Path(source).expanduser()
    bundled_files = bundled()
    if isinstance(source, str) and source in bundled_files:
        return bundled_files[source]
    if isinstance(source, str) and source == path.stem and not path.exists():
        hint = f" For the file, write {source}.toml." if path.with_suffix(".toml").exists() else ""
        message = unknown_name_message("scenario", source, bundled_files)
        raise InputError(f"{message} Or give the path of a TOML file.{hint}")
    return path


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Parse a scenario file's text. An error gives a hint for a Windows path or a curly quotation mark."""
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
