"""The commands that list, write and check scenario files."""

from pathlib import Path
from typing import Annotated

import typer

from limanda.cli import options
from limanda.cli.options import Formats
from limanda.cli.printing import note, show


def list_scenarios(form: options.Format = Formats.table) -> None:
    """List the bundled scenarios."""
    import polars as pl

    from limanda.scenarios import bundled, load

    show(pl.DataFrame([{"name": name, "description": load(name).description} for name in bundled()]), form)


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled scenario.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: NAME.toml.")] = None,
) -> None:
    """Write a bundled scenario as a commented file to edit."""
    from limanda.scenarios import bundled
    from limanda.scenarios.files.text import write_new
    from limanda.sim.errors import InputError, unknown

    if name not in bundled():
        raise InputError(unknown("scenario", name, bundled()))
    path = out or Path(f"{name}.toml")
    write_new(path, bundled()[name].read_text("utf-8"))
    note(f"Wrote {path}. Run it with: limanda run {path}")


def check(scenario: options.ScenarioName, sets: options.Sets = None) -> None:
    """Check a scenario and its files without running it."""
    from limanda.scenarios import load

    print(f"{load(scenario, options.settings(sets))}\nIt is ready to run.")


def import_assessment(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A Lowestoft index file, or a folder.")],
    out: Annotated[Path, typer.Option(metavar="SCENARIO.toml", help="The file to write.")],
    average_years: Annotated[
        int | None, typer.Option(help="How many recent years to average. Default: 3.")
    ] = None,
    fbar_ages: Annotated[str | None, typer.Option(metavar="A-B", help="The ages that Fbar is over.")] = None,
    recruitment: Annotated[
        str, typer.Option(metavar="geometric-mean|beverton-holt|ricker")
    ] = "geometric-mean",
    plus_group: Annotated[bool, typer.Option(help="Whether the last age is a plus group.")] = True,
    file: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND=FILE", help="Name a file, such as numbers=n.csv or f=f.csv."),
    ] = None,
    stock: options.StockName = None,
    decimal: options.Decimal = None,
) -> None:
    """Turn an assessment in the Lowestoft format into a scenario."""
    from limanda import scenarios

    found = scenarios.import_assessment(
        path,
        out,
        average_years=average_years,
        fbar_ages=options.span(fbar_ages, "--fbar-ages") if fbar_ages else None,
        recruitment=recruitment,
        plus_group=plus_group,
        files=options.pairs(file, "--file"),
        stock=stock,
        decimal=decimal,
    )
    print(found)
    note(f"Wrote {out}")
