"""Settings that point to a file or hold a frame, turned into plain values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from limanda.entities.geography.polygons import is_outline
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.keys import join_key, split_key
from limanda.entities.parameters.limits import check_key_depth
from limanda.entities.parameters.numbers import Positive
from limanda.entities.parameters.settings import Settings, settings
from limanda.scenarios.files.row_tables import read_ports, read_positions, read_vessel_column, read_vessels
from limanda.scenarios.files.tables import SettingsTable, is_frame, read_table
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
_WRONG_UNITS = {
    "weight": ("g", "grams", "lb"),
    "numbers": ("millions", "million", "fish"),
    "tonnes": ("kg", "kt", "lb"),
}


@settings
class FileReference(Settings):
    """`{ file = "weights.csv", column = "stock" }`, with the options of `read_table` and `read_values`."""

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
    """Give settings by dotted key with their files read.

    An error raised inside gains the name of its file.
    """
    sources: dict[str, str] = {}

    def read(value: Any, path: Sequence[str], means: Sequence[str]) -> Any:
        """`means` is the parameter that the value is for, which in a timeline entry is its key."""
        check_key_depth(path)
        if isinstance(value, Mapping) and value.get("distribution") == "rows" and "file" in value:
            with errors_under_key(join_key(*path)):
                own = {key: item for key, item in value.items() if key not in _TABLE_OPTION_KEYS}
                return own | {"file": _open_table({key: value[key] for key in value.keys() - own}, folder)[1]}
        if tuple(path[:2]) == ("grid", "land") or (path[0] == "zones" and tuple(path[2:]) == ("file",)):
            return _resolve_geojson_path(value, folder)
        has_file = isinstance(value, Mapping) and "file" in value and path[-1] not in _NAMED_ENTITY_SECTIONS
        if is_frame(value) or (has_file and path[0] != "zones"):
            with errors_under_key(join_key(*path)):
                sources[join_key(*path)], values = _read_reference(
                    value, folder, means, _stock_ages(context, means)
                )
            # The keys beside a table of vessels may have files of their own.
            return read(values, path, means) if tuple(means[2:]) == ("trips",) else values
        if isinstance(value, Mapping):
            target = (
                split_key(value["key"])
                if value.get("action") == "set" and isinstance(value.get("key"), str)
                else None
            )
            return {
                key: read(
                    item, [*path, str(key)], target if target and key == "value" else [*means, str(key)]
                )
                for key, item in value.items()
            }
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            return [read(item, [*path, str(at)], [*means, str(at)]) for at, item in enumerate(value)]
        return value

    values = {key: read(value, split_key(key), split_key(key)) for key, value in by_key.items()}
    try:
        yield values
    except SettingError as error:
        for key, source in sources.items():
            if f"{error.key}.".startswith(f"{key}.") or f"({key})" in error.key:
                raise SettingError(f"{error.problem} (read from {source})", error.key) from None
        raise


_NAMED_ENTITY_SECTIONS = ("stocks", "fleets", "surveys", "managers", "catches")
_TABLE_OPTION_KEYS = ("file", "sheet", "decimal", "encoding", "missing")


def _resolve_path(path: str | Path, folder: Path) -> Path:
    return folder / Path(str(path).replace("\\", "/")).expanduser()


def _resolve_geojson_path(value: Any, folder: Path) -> Any:
    """The settings that take GeoJSON read it themselves, and need only its whole path."""
    value = value["file"] if isinstance(value, Mapping) and value.keys() == {"file"} else value
    return (
        _resolve_path(value, folder).absolute()
        if isinstance(value, str | Path) and not is_outline(value)
        else value
    )


def _open_table(value: Any, folder: Path) -> tuple[FileReference, SettingsTable]:
    source = value if is_frame(value) else value["file"]
    options = {"file": ""} if is_frame(value) else {**value, "file": ""}
    reference = FileReference.read(options)
    if isinstance(source, str | Path):
        source = _resolve_path(source, folder)
    elif not is_frame(source):
        raise InputError(f"file: expected a path, got {source!r}")
    return reference, read_table(source, **{key: getattr(reference, key) for key in _TABLE_OPTION_KEYS[1:]})


def _read_reference(value: Any, folder: Path, means: Sequence[str], ages: range | None) -> tuple[str, Any]:
    if tuple(means) == ("ports",) or tuple(means[2:]) in (("trips",), ("positions",)):
        return _read_row_table(value, folder, means[-1])
    reference, table = _open_table(value, folder)
    if "by_vessel" in means[2:] or tuple(means[2:3]) == ("trips",):
        return table.name, read_vessel_column(table, means[-1], reference.column, reference.scale)
    is_signed = means[0] == "environment" or "residuals" in means[2:]
    limits = (-math.inf if is_signed else 0.0, 1.0 if _PROPORTION_KEYS & set(means[2:]) else math.inf)
    units = [
        unit
        for word, units in _WRONG_UNITS.items()
        if any(key.endswith(word) for key in means[2:])
        for unit in units
    ]
    values = values_from_table(
        table,
        reference.column,
        scale=reference.scale,
        aggregate=reference.aggregate,
        ages=ages,
        limits=limits,
        wrong_units=units,
    )
    return table.name, values


def _read_row_table(value: Any, folder: Path, what: str) -> tuple[str, dict[str, Any]]:
    """A table whose columns are several settings, with the keys that stand beside its file."""
    own = (*_TABLE_OPTION_KEYS, *["column"] * (what == "positions"))
    beside = {} if is_frame(value) else {key: item for key, item in value.items() if key not in own}
    reference, table = _open_table(
        value if is_frame(value) else {key: value[key] for key in value.keys() - beside}, folder
    )
    if what == "trips":
        return table.name, read_vessels(table, beside) | beside
    return table.name, {
        **(read_ports(table) if what == "ports" else read_positions(table, reference.column)),
        **beside,
    }


def _stock_ages(context: Any, key: Sequence[str]) -> range | None:
    """The ages of the stock that a key is about, if they can be told."""
    stocks: Any = context.stocks if isinstance(context, ModelSettings) else context.get("stocks")
    try:
        if key[0] == "surveys":
            name = (
                context.surveys[key[1]].stock
                if isinstance(context, ModelSettings)
                else context["surveys"][key[1]]["stock"]
            )
        else:
            name = key[1] if key[0] == "stocks" else key[3]
        first, last = stocks[name].ages if isinstance(context, ModelSettings) else stocks[name]["ages"]
        return range(first, min(last, first + 10_000) + 1)
    except LookupError, TypeError, ValueError, AttributeError:
        return None
