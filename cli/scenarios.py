"""Defines the commands that list, write and check scenario files: `list`, `new`, `check` and `import`.

`app.py` registers the functions, and their docstrings are their `--help` text.
"""

import re
from pathlib import Path
from typing import Annotated

import typer

from limanda.cli import options
from limanda.cli.options import OutputFormat
from limanda.cli.printing import print_note, print_table


def list_scenarios(form: options.Format = OutputFormat.table) -> None:
    """List the bundled scenarios."""
    import polars as pl

    from limanda.scenarios import bundled, load

    rows = [{"name": name, "description": load(name).description} for name in bundled()]
    print_table(pl.DataFrame(rows), form)


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled scenario.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: NAME.toml.")] = None,
) -> None:
    """Write a bundled scenario as a commented file to edit."""
    from limanda.scenarios import bundled
    from limanda.sim.errors import InputError, unknown_name_message
    from limanda.sim.files import read_text, write_new_file

    if name not in bundled():
        raise InputError(unknown_name_message("scenario", name, bundled()))
    path = out or Path(f"{name}.toml")
    source = bundled()[name]
    text = source.read_text("utf-8")
    # The maps that the scenario names are copied too, so that its relative paths still work.
    maps = {
        path.parent / map_name: (source.parent / map_name).read_text("utf-8")
        for map_name in re.findall(r'"(maps/[^"]+)"', text)
    }
    for map_path, content in maps.items():
        if map_path.exists() and read_text(map_path).splitlines() != content.splitlines():
            raise InputError(f"cannot write {map_path}: another file has that name, and is not overwritten")
    write_new_file(path, text)
    for map_path, content in maps.items():
        if not map_path.exists():
            write_new_file(map_path, content)
    maps_note = " and its maps" if maps else ""
    print_note(f"Wrote {path}{maps_note}. Run it with: limanda run {path}")


def check(scenario: options.ScenarioName, sets: options.SettingChanges = None) -> None:
    """Check a scenario and its files without running it."""
    from limanda.entities.checks.unused.search import warn_of_unused_settings
    from limanda.scenarios import load

    loaded = load(scenario, options.parse_settings(sets))
    warn_of_unused_settings(loaded)
    print(f"{loaded}\nIt is ready to run.")


def import_assessment(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="An assessment's file or folder.")],
    out: Annotated[Path, typer.Option(metavar="SCENARIO.toml", help="The file to write.")],
    from_year: Annotated[
        int | None, typer.Option("--from", metavar="YEAR", help="Replay history from this assessed year.")
    ] = None,
    average_years: Annotated[
        int | None, typer.Option(help="How many recent years to average. Default: 3.")
    ] = None,
    fbar_ages: Annotated[str | None, typer.Option(metavar="A-B", help="The ages that Fbar is over.")] = None,
    recruitment: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="geometric-mean (default), resampled, beverton-holt or ricker."),
    ] = None,
    plus_group: Annotated[
        bool | None,
        typer.Option(help="Whether the last age is a plus group. Default: yes, or as the source says."),
    ] = None,
    file: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND=FILE", help="Name a file, such as numbers=n.csv or f=f.csv."),
    ] = None,
    value: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=NUMBERS",
            help="One for all years, such as natural-mortality=0.2, or one for each age.",
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(metavar="OF=UNIT", help="Such as weights=g, numbers=millions or totals=kt."),
    ] = None,
    tolerance: Annotated[
        float, typer.Option(help="The widest gap to the source's SSB and catch that passes.")
    ] = 0.01,
    stock: options.StockName = None,
    sheet: options.SheetName = None,
    decimal: options.DecimalMark = None,
) -> None:
    """Turn an assessment into a scenario.

    It may be tables, Lowestoft files, an FLStock, or from SAM, ASAP, WHAM, Stock Synthesis or AGEPRO.
    """
    from limanda import scenarios

    imported = scenarios.import_assessment(
        path,
        out,
        from_year=from_year,
        average_years=average_years,
        fbar_ages=options.parse_range(fbar_ages, "--fbar-ages") if fbar_ages else None,
        recruitment=recruitment,
        plus_group=plus_group,
        files=options.parse_pairs(file, "--file"),
        values={
            kind: [options.parse_number(number, "--value") for number in text.split(",")]
            for kind, text in options.parse_pairs(value, "--value").items()
        },
        units=options.parse_pairs(unit, "--unit"),
        tolerance=tolerance,
        stock=stock,
        sheet=sheet,
        decimal=decimal,
    )
    print(imported)
    print_note(f"Wrote {out}")
