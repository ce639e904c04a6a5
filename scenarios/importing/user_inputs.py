"""The tables and values that a user supplies, and the words for those that are still wanted."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats.model_outputs import read_output
from limanda.scenarios.importing.formats.table_set import surest
from limanda.scenarios.importing.formats.table_sources import Reading
from limanda.scenarios.importing.table_kinds import BY_YEAR_ALONE, SHARES, Kind
from limanda.sim.errors import InputError

NO_FILE = "none"
_NEEDED = {
    Kind.NUMBERS: "estimates of stock numbers at age",
    Kind.F: "estimates of F at age",
    Kind.NATURAL_MORTALITY: "natural mortality",
    Kind.MATURITY: "maturity",
    Kind.STOCK_WEIGHT: "weights at age",
}
_EXAMPLES = {Kind.NATURAL_MORTALITY: "0.2", Kind.MATURITY: "0,0.5,1,..."}


@frozen(kw_only=True)
class Request:
    """What the user says about the files."""

    reading: Reading
    stock: str | None
    files: Mapping[Kind, str | Path]
    values: Mapping[Kind, object]

    def __attrs_post_init__(self) -> None:
        for kind in self.files.keys() & self.values.keys():
            raise InputError(f"{kind} is given both as a file and as a value")

    @property
    def given(self) -> Collection[Kind]:
        return {*self.files, *self.values}

    def completes(self, found: Assessment) -> bool:
        return set(found.lacks) <= {*self.given, *[Kind.STOCK_WEIGHT] * (Kind.CATCH_WEIGHT in self.given)}

    def added_to(self, found: Assessment) -> Assessment:
        paths = {
            kind: _placed(file, found.folder)
            for kind, file in self.files.items()
            if str(file).lower() != NO_FILE
        }
        for kind in self.files:
            found = found.with_table(kind, self._named(kind, paths[kind]) if kind in paths else {})
        for kind, value in self.values.items():
            found = found.with_table(
                kind, {ALL_FLEETS: _constant(kind, value, found.tables.get(Kind.NUMBERS))}
            )
        named = {path.resolve() for path in paths.values()}
        return evolve(
            found,
            files=[*found.files, *paths.values()],
            unused=[name for name in found.unused if (found.folder / name).resolve() not in named],
            doubts={kind: path for kind, path in found.doubts.items() if path.resolve() not in named},
        )

    def _named(self, kind: Kind, path: Path) -> Mapping[str, ByYearAndAge]:
        """By fleet. The file may be a table, or anything larger that holds one."""
        if path.is_file() and (other := read_output(path, self.stock)):
            holders = {ALL_FLEETS: other.tables, **other.fleets}
            if not (by_fleet := {name: own[kind] for name, own in holders.items() if kind in own}):
                raise InputError(f"{path} has no {kind}")
            return by_fleet if len(by_fleet) > 1 else {ALL_FLEETS: next(iter(by_fleet.values()))}
        file = self.reading.file(path)
        parts = [file] if file.lowestoft or kind in BY_YEAR_ALONE else self.reading.parts_of(file)
        return self.reading.read(
            parts[0] if len(parts) == 1 else surest(str(path), parts, kind) or file, kind
        )


def _placed(file: str | Path, folder: Path) -> Path:
    """From the current folder, or else from the assessment's."""
    path = Path(file).expanduser()
    return folder / path if not path.exists() and (folder / path).exists() else path


def _constant(kind: Kind, value: object, numbers: ByYearAndAge | None) -> ByYearAndAge:
    if kind in (Kind.NUMBERS, Kind.F, *BY_YEAR_ALONE):
        raise InputError(f"{kind} changes from year to year, so give it as a file")
    with errors_under_key(f"the value of {kind}"):
        values = [
            NumberInRange(0, 1 if kind in SHARES else np.inf)(each) for each in as_list(value) or [value]
        ]
    ages = numbers.ages if numbers and len(values) > 1 else None
    if numbers and len(values) != len(ages or "1"):
        raise InputError(
            f"{kind} has {len(values)} values; expected one, or one for each age of {numbers.origin}"
        )
    return ByYearAndAge("the value given", None, ages, np.array([values[: len(ages or "1")]], float))


def still_wanted(found: Assessment) -> Iterator[str]:
    """Sentences for all that it lacks or leaves in doubt."""
    if lacks := found.lacks:
        yield f"{found.origin} has no {' and no '.join(_NEEDED[kind] for kind in lacks)}."
        if lacks[0] in (Kind.NUMBERS, Kind.F):
            yield "Estimates are the output of an assessment model, and not among its inputs."
        options = " ".join(f"--file {kind}=FILE" for kind in lacks)
        yield f"Supply {'them' if len(lacks) > 1 else 'it'} with {options},"
        yield "where a FILE is a table by year and age, a Lowestoft file, or a model's output."
        if values := [f"--value {kind}={_EXAMPLES[kind]}" for kind in lacks if kind in _EXAMPLES]:
            yield f"For all years alike, {' '.join(values)} will do."
        if found.unused:
            yield f"Not used: {', '.join(found.unused[:30])}."
    for kind, path in found.doubts.items():
        yield (
            f"{path} may hold {kind}: if so, give --file {kind}={path}, and if not, --file {kind}={NO_FILE}."
        )
