"""The types of events' fields.

A script is given a plain value. The `Any` lets an entity post an array by replicate or by row in its place.
"""

from typing import Any

type Amount = float | Any
type WholeNumber = int | Any
type Text = str | Any
type Flag = bool | Any
