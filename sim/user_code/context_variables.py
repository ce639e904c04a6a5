"""Gives each replicate's code its own `contextvars` context, and keeps the engine out of that context.

NumPy's `errstate` and print options, and the precision of `decimal`, are context variables. What a script
sets there must reach neither other replicates nor the engine's own arithmetic, whether it runs alone or in a
batch.
"""

import decimal
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context

from greenlet import getcurrent

_ENGINE_CONTEXT: ContextVar[Context] = ContextVar("engine_context")
"""Within a replicate's context, the context in which the run began."""


class ReplicateVariables(dict[int, Context]):
    """The context of each replicate, by its number. Each begins as a copy of the context of the run."""

    def __init__(self) -> None:
        self._decimal = decimal.getcontext()
        self._template = copy_context()
        self._template.run(_ENGINE_CONTEXT.set, copy_context())

    def __missing__(self, replicate: int) -> Context:
        context = self[replicate] = self._template.copy()
        context.run(decimal.setcontext, self._decimal.copy())  # This one is changed in place.
        return context


def call_in_context[*Arguments, Result](
    context: Context, function: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Result:
    """Call a function in a context. Unlike with `Context.run`, the context may be in use already."""
    current = getcurrent()
    outer = current.gr_context
    current.gr_context = context
    try:
        return function(*arguments)
    finally:
        current.gr_context = outer


def call_engine[*Arguments, Result](
    function: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Result:
    """Call one of the engine's functions from a user's code, in the context in which the run began."""
    context = _ENGINE_CONTEXT.get(None)
    return function(*arguments) if context is None else call_in_context(context, function, *arguments)
