"""Puts the commands together, and turns errors and warnings into plain messages."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from limanda.cli import logs, running, scenarios, science


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"limanda {version('limanda')}")
        raise typer.Exit


def _limanda(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Discrete-event simulation of fisheries. Start with: limanda run yellowtail"""


app = typer.Typer(
    callback=_limanda,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(running.run)
app.command()(running.compare)
app.command()(logs.log)
app.command()(logs.report)
app.command("list")(scenarios.list_scenarios)
app.command()(scenarios.new)
app.command()(scenarios.check)
app.command("import")(scenarios.import_assessment)
app.command()(science.reference_points)
app.command()(science.mortality)
app.command()(science.reproduce)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(
            encoding="utf-8"
        )  # Windows would write a pipe in a code page that lacks many letters.
    said: set[str] = set()

    def warn(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            app(arguments, prog_name="limanda")
    except ValueError as error:
        from limanda.sim import InputError

        if not isinstance(error, InputError):
            raise
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2)
