"""Shows progress bars and status messages during a run.

Outside a notebook they go to standard error, so that standard output holds only results.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from html import escape

from limanda.sim.display import is_in_notebook


def print_status(message: str) -> None:
    with suppress(OSError):  # A closed terminal is no reason to lose a run.
        print(message, file=sys.stderr)


def should_show_progress(wanted: bool | None) -> bool:
    """Say whether to show progress. If `wanted` is None, it shows only on a terminal or in a notebook."""
    if wanted is None:
        return sys.stderr.isatty() or is_in_notebook()
    return bool(wanted)


@contextmanager
def progress_bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar while the `with` block runs, if `should_show_progress(wanted)`.

    The block gets a function to call with the number of further items that are done, out of `total`.
    """
    if not should_show_progress(wanted):
        yield lambda _: None
        return
    show_bar = _notebook_progress_bar if is_in_notebook() else _terminal_progress_bar
    with show_bar(title, total) as advance:
        yield advance


@contextmanager
def _terminal_progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich import markup
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(markup.escape(title), total=total)
        yield lambda done: bar.advance(task, done)


@contextmanager
def _notebook_progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show an HTML progress bar, which needs no widgets and leaves no output behind."""
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    so_far = 0

    def advance(done: int) -> None:
        nonlocal so_far
        so_far += done
        bar = f"{escape(title)} <progress value='{so_far}' max='{total}'></progress>"
        handle.update({"text/html": bar, "text/plain": f"{title}: {so_far:,} of {total:,}"}, raw=True)

    handle.display({"text/plain": ""}, raw=True)
    try:
        advance(0)
        yield advance
    finally:
        handle.update({"text/plain": ""}, raw=True)
