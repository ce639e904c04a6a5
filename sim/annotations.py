"""Reads type annotations at run time, looking through the aliases that `type` statements make.

Settings and events declare what their fields may hold by annotations, which limanda reads with these
helpers.
"""

from typing import Any, Literal, TypeAliasType, get_args, get_origin


def resolve_alias(hint: object) -> Any:
    """Return the type that an alias from a `type` statement stands for. Other types are returned as is."""
    while isinstance(hint, TypeAliasType):
        hint = hint.__value__
    return hint


def literal_values(hint: object) -> tuple[Any, ...]:
    """Return the values that a `Literal` type allows, including those of any `Literal` inside it."""
    hint = resolve_alias(hint)
    if get_origin(hint) is not Literal:
        return (hint,)
    return tuple(value for member in get_args(hint) for value in literal_values(member))
