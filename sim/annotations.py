"""Reading type annotations at run time, where `type` statements hide what they stand for."""

from typing import Any, Literal, TypeAliasType, get_args, get_origin


def resolve_alias(hint: object) -> Any:
    """The type that a name made by a `type` statement stands for. Any other type is returned as it is."""
    while isinstance(hint, TypeAliasType):
        hint = hint.__value__
    return hint


def literal_values(hint: object) -> tuple[Any, ...]:
    """The values that a `Literal` type allows, including those of any `Literal` inside it."""
    hint = resolve_alias(hint)
    if get_origin(hint) is not Literal:
        return (hint,)
    return tuple(value for member in get_args(hint) for value in literal_values(member))
