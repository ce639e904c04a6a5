"""Puts the commands together, and turns errors and warnings into plain messages."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from limanda.cli import advice, logs, running, scenarios, science


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"limanda {version('limanda')}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Discrete-event simulation of fisheries. Start with: limanda run yellowtail"""


app = typer.Typer(
    callback=_global_options,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(running.run)
app.command()(running.compare)
app.command()(advice.tune)
app.command()(advice.optimise)
app.command("options")(advice.catch_options)
app.command()(advice.assess)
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
    """Run the command. Bad input, and trouble outside the program, exit with status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows would write a pipe in a code page that lacks many letters.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    said: set[str] = set()

    def warn(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            _run_app(sys.argv[1:] if arguments is None else arguments)
    except SystemExit, KeyboardInterrupt:
        raise
    except BaseException as error:
        from limanda.sim import InputError
        from limanda.sim.files import describe_os_error

        if not (words := str(error) if isinstance(error, InputError) else describe_os_error(error)):
            raise
        with suppress(OSError):
            print(f"Error: {words}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2)


def _run_app(arguments: Sequence[str]) -> None:
    """Typer is given the arguments, or on Windows it would fill in the variables and wildcards of any."""
    if os.name == "nt":
        arguments = [str(Path(it).expanduser()) if it.startswith(("~/", "~\\")) else it for it in arguments]
    try:
        app(list(arguments), prog_name="limanda")
    finally:
        _flush_stdout()


def _flush_stdout() -> None:
    """What cannot be printed is dropped, or Python would try again as it ends."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Its reader has seen enough, as `head` does.
            raise
