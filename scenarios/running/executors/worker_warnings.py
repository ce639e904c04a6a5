"""Carries the warnings that are raised on a worker back to the process that started the run.

A worker collects every warning of a batch with `collect_warnings`. The main process passes them to
`warn_again`, where the user's own filters decide whether each is shown, ignored or raised.
"""

import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob

_MAX_WARNINGS_PER_BATCH = 1000


class SerialisedWarning(NamedTuple):
    """A warning from a worker, in a form that can always be sent to the main process."""

    text: str
    pickled_classes: tuple[bytes, ...]
    """The warning's class and then its base classes, as far as they could be pickled."""
    file: str
    line: int


type _WarningKey = tuple[str, type[Warning], str, int]

_collected_by_thread: dict[int, dict[_WarningKey, None]] = {}
"""The different warnings of each running batch, by its thread. A Dask worker may run several at once."""
_catching = ExitStack()
_lock = threading.Lock()


@contextmanager
def collect_warnings(serialised_job: SerialisedJob) -> Iterator[list[SerialisedWarning]]:
    """Collect the warnings of a `with` block in place of showing them. The list is filled as it ends."""
    serialised: list[SerialisedWarning] = []
    with _lock:
        if not _collected_by_thread:
            _catching.enter_context(warnings.catch_warnings(action="always"))
            warnings.showwarning = _collect
        collected = _collected_by_thread[threading.get_ident()] = {}
    try:
        yield serialised
    finally:
        with _lock:
            del _collected_by_thread[threading.get_ident()]
            if not _collected_by_thread:
                _catching.close()
        for text, category, file, line in collected:
            classes = []
            for cls in category.__mro__:
                with suppress(Exception):
                    classes.append(serialised_job.serialise_reply(cls))
            serialised.append(SerialisedWarning(text, tuple(classes), file, line))


def warn_again(collected: Sequence[SerialisedWarning], serialised_job: SerialisedJob) -> None:
    """Give a worker's warnings in this process, as if they had been raised at the same lines here."""
    for text, pickled_classes, file, line in collected:
        for pickled in pickled_classes:
            with suppress(Exception):
                category = serialised_job.deserialise_reply(pickled)
                category(text)  # A class that needs other arguments gives way to its base.
                break
        namespaces = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
        namespace = next((namespace for namespace in namespaces if namespace.get("__file__") == file), None)
        namespace = vars(sys.modules["__main__"]) if namespace is None else namespace
        # The registry is how Python shows a warning once for each line, however many batches raise it.
        registry = namespace.setdefault("__warningregistry__", {})
        warnings.warn_explicit(text, category, file, line, namespace.get("__name__"), registry)


def _collect(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    """Note a warning for this thread's batch or, on a thread of the user's own, for the oldest batch."""
    batches = dict(_collected_by_thread)
    collected = batches.get(threading.get_ident(), next(iter(batches.values()), {}))
    if len(collected) < _MAX_WARNINGS_PER_BATCH:
        collected[str(message), category, filename, lineno] = None
