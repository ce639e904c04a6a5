"""The tables and values that a user supplies, and the words for those that are still wanted."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats.model_outputs import read_model_output
from limanda.scenarios.importing.formats.table_set import best_candidate
from limanda.scenarios.importing.formats.table_sources import CandidateReader
from limanda.scenarios.importing.table_kinds import PROPORTION_KINDS, YEAR_ONLY_KINDS, TableKind
from limanda.sim.errors import InputError

NO_FILE = "none"
_REQUIRED_KIND_DESCRIPTIONS = {
    TableKind.NUMBERS: "estimates of stock numbers at age",
    TableKind.F: "estimates of F at age",
    TableKind.NATURAL_MORTALITY: "natural mortality",
    TableKind.MATURITY: "maturity",
    TableKind.STOCK_WEIGHT: "weights at age",
}
_EXAMPLE_VALUES = {TableKind.NATURAL_MORTALITY: "0.2", TableKind.MATURITY: "0,0.5,1,..."}


@frozen(kw_only=True)
class ImportOptions:
    """What the user says about the files."""

    reader: CandidateReader
    stock: str | None
    files: Mapping[TableKind, str | Path]
    values: Mapping[TableKind, object]

    def __attrs_post_init__(self) -> None:
        for kind in self.files.keys() & self.values.keys():
            raise InputError(f"{kind} is given both as a file and as a value")

    @property
    def supplied_kinds(self) -> Collection[TableKind]:
        return {*self.files, *self.values}

    def can_complete(self, found: Assessment) -> bool:
        return set(found.missing_kinds) <= {
            *self.supplied_kinds,
            *[TableKind.STOCK_WEIGHT] * (TableKind.CATCH_WEIGHT in self.supplied_kinds),
        }

    def apply_to(self, found: Assessment) -> Assessment:
        paths = {
            kind: _locate_supplied_file(file, found.folder)
            for kind, file in self.files.items()
            if str(file).lower() != NO_FILE
        }
        for kind in self.files:
            found = found.with_table(
                kind, self._read_supplied_file(kind, paths[kind]) if kind in paths else {}
            )
        for kind, value in self.values.items():
            found = found.with_table(
                kind, {ALL_FLEETS: _constant_table(kind, value, found.tables.get(TableKind.NUMBERS))}
            )
        named = {path.resolve() for path in paths.values()}
        return evolve(
            found,
            files=[*found.files, *paths.values()],
            unused=[name for name in found.unused if (found.folder / name).resolve() not in named],
            candidate_files={
                kind: path for kind, path in found.candidate_files.items() if path.resolve() not in named
            },
        )

    def _read_supplied_file(self, kind: TableKind, path: Path) -> Mapping[str, ByYearAndAge]:
        """By fleet. The file may be a table, or anything larger that holds one."""
        if path.is_file() and (other := read_model_output(path, self.stock)):
            holders = {ALL_FLEETS: other.tables, **other.fleets}
            if not (by_fleet := {name: own[kind] for name, own in holders.items() if kind in own}):
                raise InputError(f"{path} has no {kind}")
            return by_fleet if len(by_fleet) > 1 else {ALL_FLEETS: next(iter(by_fleet.values()))}
        file = self.reader.candidate_for_file(path)
        parts = [file] if file.lowestoft or kind in YEAR_ONLY_KINDS else self.reader.split_into_parts(file)
        return self.reader.read(
            parts[0] if len(parts) == 1 else best_candidate(str(path), parts, kind) or file, kind
        )


def _locate_supplied_file(file: str | Path, folder: Path) -> Path:
    """From the current folder, or else from the assessment's."""
    path = Path(file).expanduser()
    return folder / path if not path.exists() and (folder / path).exists() else path


def _constant_table(kind: TableKind, value: object, numbers: ByYearAndAge | None) -> ByYearAndAge:
    if kind in (TableKind.NUMBERS, TableKind.F, *YEAR_ONLY_KINDS):
        raise InputError(f"{kind} changes from year to year, so give it as a file")
    with errors_under_key(f"the value of {kind}"):
        values = [
            NumberInRange(0, 1 if kind in PROPORTION_KINDS else np.inf)(each)
            for each in as_list(value) or [value]
        ]
    ages = numbers.ages if numbers and len(values) > 1 else None
    if numbers and len(values) != len(ages or "1"):
        raise InputError(
            f"{kind} has {len(values)} values; expected one, or one for each age of {numbers.origin}"
        )
    return ByYearAndAge("the value given", None, ages, np.array([values[: len(ages or "1")]], float))


def describe_missing_inputs(found: Assessment) -> Iterator[str]:
    """Sentences for all that it lacks or leaves in doubt."""
    if lacks := found.missing_kinds:
        yield f"{found.origin} has no {' and no '.join(_REQUIRED_KIND_DESCRIPTIONS[kind] for kind in lacks)}."
        if lacks[0] in (TableKind.NUMBERS, TableKind.F):
            yield "Estimates are the output of an assessment model, and not among its inputs."
        options = " ".join(f"--file {kind}=FILE" for kind in lacks)
        yield f"Supply {'them' if len(lacks) > 1 else 'it'} with {options},"
        yield "where a FILE is a table by year and age, a Lowestoft file, or a model's output."
        if values := [f"--value {kind}={_EXAMPLE_VALUES[kind]}" for kind in lacks if kind in _EXAMPLE_VALUES]:
            yield f"For all years alike, {' '.join(values)} will do."
        if found.unused:
            yield f"Not used: {', '.join(found.unused[:30])}."
    for kind, path in found.candidate_files.items():
        yield (
            f"{path} may hold {kind}: if so, give --file {kind}={path}, and if not, --file {kind}={NO_FILE}."
        )
