"""Puts the commands together, and turns errors and warnings into plain messages.

`app` is the Typer application, with the commands in the order that `--help` lists them. `main` is the entry
point that runs it.
"""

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
    """Run the `limanda` command, and exit with its status.

    Bad input, and trouble outside the program such as a full disk, print a short message and exit with status
    2. Any other error keeps its traceback. Each distinct warning is printed once.

    Parameters
    ----------
    arguments
        The words after `limanda`, such as `["run", "cod"]`. The default is those of `sys.argv`.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows would write a pipe in a code page that lacks many letters.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    shown_warnings: set[str] = set()

    def warn(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown_warnings:
            shown_warnings.add(str(message))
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

        description = str(error) if isinstance(error, InputError) else describe_os_error(error)
        if not description:
            raise
        with suppress(OSError):
            print(f"Error: {description}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2)


def _run_app(arguments: Sequence[str]) -> None:
    """Run the Typer application on some arguments, and flush its output.

    Left to read `sys.argv` on Windows, Typer would expand variables and wildcards in every argument. Here
    only a leading `~` is expanded.
    """
    if os.name == "nt":
        arguments = [
            str(Path(argument).expanduser()) if argument.startswith(("~/", "~\\")) else argument
            for argument in arguments
        ]
    try:
        app(list(arguments), prog_name="limanda")
    finally:
        _flush_stdout()


def _flush_stdout() -> None:
    """Flush standard output. What cannot be written is dropped, or Python would try again as it exits."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno not in (
            errno.EPIPE,
            errno.EINVAL,
        ):  # These mean that a reader such as `head` has left.
            raise
