"""The types of events' fields.

A script is given a plain value. The `Any` lets an entity post an array by replicate or by row in its place.
"""

from typing import Any, TypeAlias

Amount: TypeAlias = float | Any
Whole: TypeAlias = int | Any
Text: TypeAlias = str | Any
Flag: TypeAlias = bool | Any
