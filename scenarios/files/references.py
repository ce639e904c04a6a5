"""Replaces the settings that point to a file, or that hold a data frame, with plain values.

Most settings of a scenario may be written as `{ file = "weights.csv", column = "stock" }`, which is a
`FileReference`. `resolve_file_references` reads all such files before the scenario is validated. The key of a
setting decides how its table is read: a maturity must be from 0 to 1, and a table by age must have its
stock's ages. Here a key is a list of its parts, such as `["stocks", "cod", "weight"]`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import attrs

from limanda.entities.geography.polygons import is_outline
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.keys import ENTITY_KIND_BY_SECTION, join_key, split_key, stated_value
from limanda.entities.parameters.limits import check_key_depth
from limanda.entities.parameters.numbers import Positive
from limanda.entities.parameters.settings import Settings, settings
from limanda.scenarios.files.row_tables import read_ports, read_positions, read_vessel_column, read_vessels
from limanda.scenarios.files.tables import DataTable, is_frame, read_table
from limanda.scenarios.files.values import values_from_table
from limanda.sim.errors import InputError

_PROPORTION_KEYS = {
    "maturity",
    "landed_fraction",
    "discard_survival",
    "shares",
    "f_before_spawning",
    "m_before_spawning",
}
"""The settings whose values must be from 0 to 1."""
_WRONG_UNITS = {
    "weight": ("g", "grams", "lb"),
    "numbers": ("millions", "million", "fish"),
    "tonnes": ("kg", "kt", "lb"),
}
"""For keys that end in each word, the units in a header that mean the values need a `scale`."""
_TABLE_OPTION_KEYS = ("file", "sheet", "decimal", "encoding", "missing")
"""The keys of a `FileReference` that say how to open its table, as opposed to which values to take."""


@settings
class FileReference(Settings):
    """A setting that is read from a table, written as `{ file = "weights.csv", column = "stock" }`.

    `file` is the table's path. `sheet`, `decimal`, `encoding` and `missing` are the options of `read_table`.
    `column`, `scale` and `aggregate` are those of `read_values`.
    """

    file: str
    column: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Annotated[float | Sequence[float] | None, lambda codes: codes] = None
    scale: Positive = 1.0
    aggregate: Literal["mean", "sum"] | None = None


@contextmanager
def resolve_file_references(
    by_key: Mapping[str, Any], folder: Path, context: ModelSettings | Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Read the files that some settings point to, and give those settings with plain values in their place.

    If the `with` block raises an error about a setting that came from a file, the error gains the file's
    name.

    Parameters
    ----------
    by_key
        The settings by dotted key. A reference may be at any depth inside a value.
    folder
        The folder that relative paths start from.
    context
        The scenario that the settings belong to, which gives the ages of its stocks.
    """
    table_names: dict[str, str] = {}

    def resolve(value: Any, path: Sequence[str], parameter: Sequence[str]) -> Any:
        """Return a value with every reference in it replaced.

        `path` is where the value stands in the scenario, and `parameter` is the key that the value is for.
        The two differ only in a timeline entry that sets a parameter.
        """
        check_key_depth(path)
        if isinstance(value, Mapping) and value.get("distribution") == "rows" and "file" in value:
            # `Rows` reads its own columns, so it is given the open table.
            with errors_under_key(join_key(*path)):
                reference, other_keys = _split_keys(value, _TABLE_OPTION_KEYS)
                _, table = _open_table(reference, folder)
                return other_keys | {"file": table}
        if tuple(path[:2]) == ("grid", "land") or (path[0] == "zones" and tuple(path[2:]) == ("file",)):
            return _resolve_geojson_path(value, folder)
        # In a table of entities, a key "file" is an entity's name and not a path.
        has_file = isinstance(value, Mapping) and "file" in value and path[-1] not in ENTITY_KIND_BY_SECTION
        if is_frame(value) or (has_file and path[0] != "zones"):
            with errors_under_key(join_key(*path)):
                name, values = _read_reference(value, folder, parameter, _stock_ages(context, parameter))
                table_names[join_key(*path)] = name
            # The keys beside a table of vessels may have files of their own.
            return resolve(values, path, parameter) if tuple(parameter[2:]) == ("trips",) else values
        if isinstance(value, Mapping):
            is_set_action = value.get("action") == "set" and isinstance(value.get("key"), str)
            target = split_key(value["key"]) if is_set_action else None
            resolved = {}
            for key, item in value.items():
                item_parameter = target if target and key == "value" else [*parameter, str(key)]
                resolved[key] = resolve(item, [*path, str(key)], item_parameter)
            return resolved
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            return [
                resolve(item, [*path, str(index)], [*parameter, str(index)])
                for index, item in enumerate(value)
            ]
        return value

    values = {key: resolve(value, split_key(key), split_key(key)) for key, value in by_key.items()}
    try:
        yield values
    except SettingError as error:
        for key, name in table_names.items():
            if f"{error.key}.".startswith(f"{key}.") or f"({key})" in error.key:
                raise SettingError(f"{error.problem} (read from {name})", error.key) from None
        raise


def leads_into_file(table: Mapping[str, Any], key: str) -> bool:
    """Whether a dotted key names one of the values that a `FileReference` in a scenario's table will give."""
    parts = split_key(key)
    for depth in range(2, len(parts)):
        outer = stated_value(table, parts[:depth])
        is_reference = isinstance(outer, Mapping) and "file" in outer
        has_own_keys = parts[0] in ("zones", "uncertain") or parts[depth - 1] in ("trips", "positions")
        if is_reference and not has_own_keys and parts[depth - 1] not in ENTITY_KIND_BY_SECTION:
            return parts[depth] not in attrs.fields_dict(FileReference)
    return False


def _split_keys(value: Mapping[str, Any], keys: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a mapping into the items that have one of `keys`, and the other items."""
    chosen = {key: item for key, item in value.items() if key in keys}
    others = {key: item for key, item in value.items() if key not in keys}
    return chosen, others


def _resolve_path(path: str | Path, folder: Path) -> Path:
    """Return a path from `folder`. Backslashes become slashes, so that a path from Windows works anywhere."""
    return folder / Path(str(path).replace("\\", "/")).expanduser()


def _resolve_geojson_path(value: Any, folder: Path) -> Any:
    """Make the path of a GeoJSON file absolute. The settings that take such a file read it themselves."""
    if isinstance(value, Mapping) and value.keys() == {"file"}:
        value = value["file"]
    if isinstance(value, str | Path) and not is_outline(value):
        return _resolve_path(value, folder).absolute()
    return value


def _open_table(value: Any, folder: Path) -> tuple[FileReference, DataTable]:
    """Return the validated options and the open table of a reference, or of a bare frame."""
    source = value if is_frame(value) else value["file"]
    options = {} if is_frame(value) else value
    reference = FileReference.read({**options, "file": ""})  # The real `file` may be a frame, and not text.
    if isinstance(source, str | Path):
        source = _resolve_path(source, folder)
    elif not is_frame(source):
        raise InputError(f"file: expected a path, got {source!r}")
    table = read_table(
        source,
        sheet=reference.sheet,
        decimal=reference.decimal,
        encoding=reference.encoding,
        missing=reference.missing,
    )
    return reference, table


def _read_reference(
    value: Any, folder: Path, parameter: Sequence[str], ages: range | None
) -> tuple[str, Any]:
    """Return the name of a reference's table, and its values in the form that `parameter` takes."""
    inner_key = tuple(parameter[2:])  # This leaves off a section and a name, such as "stocks" and "cod".
    if tuple(parameter) == ("ports",) or inner_key in (("trips",), ("positions",)):
        return _read_row_table(value, folder, parameter[-1])
    reference, table = _open_table(value, folder)
    if "by_vessel" in inner_key or inner_key[:1] == ("trips",):
        return table.name, read_vessel_column(table, parameter[-1], reference.column, reference.scale)
    may_be_negative = parameter[0] == "environment" or "residuals" in inner_key
    low = -math.inf if may_be_negative else 0.0
    high = 1.0 if _PROPORTION_KEYS & set(inner_key) else math.inf
    wrong_units: list[str] = []
    for word, units in _WRONG_UNITS.items():
        if any(part.endswith(word) for part in inner_key):
            wrong_units += units
    values = values_from_table(
        table,
        reference.column,
        scale=reference.scale,
        aggregate=reference.aggregate,
        ages=ages,
        limits=(low, high),
        wrong_units=wrong_units,
    )
    return table.name, values


def _read_row_table(value: Any, folder: Path, setting: str) -> tuple[str, dict[str, Any]]:
    """Read a table of "trips", "ports" or "positions", and return its name and the settings that it gives.

    Any other keys that stand beside `file` are added to those settings, and override them.
    """
    other_keys: dict[str, Any] = {}
    if not is_frame(value):
        option_keys = (*_TABLE_OPTION_KEYS, "column") if setting == "positions" else _TABLE_OPTION_KEYS
        value, other_keys = _split_keys(value, option_keys)
    reference, table = _open_table(value, folder)
    if setting == "trips":
        return table.name, read_vessels(table, given=other_keys) | other_keys
    if setting == "ports":
        return table.name, read_ports(table) | other_keys
    return table.name, read_positions(table, reference.column) | other_keys


def _stock_ages(context: Any, key: Sequence[str]) -> range | None:
    """Return the ages of the stock that a key is about, or None if they cannot be told.

    `context` may be a scenario that is not yet validated. Any fault in it is left for validation to report.
    """
    is_validated = isinstance(context, ModelSettings)
    stocks = context.stocks if is_validated else context.get("stocks")
    try:
        if key[0] == "surveys":
            name = context.surveys[key[1]].stock if is_validated else context["surveys"][key[1]]["stock"]
        elif key[0] == "stocks":
            name = key[1]
        else:
            name = key[3]  # As in fleets.trawl.catches.cod.
        first, last = stocks[name].ages if is_validated else stocks[name]["ages"]
        return range(first, min(last, first + 10_000) + 1)
    except LookupError, TypeError, ValueError, AttributeError:
        return None
