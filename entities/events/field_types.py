"""The types of events' fields.

A script that receives an event sees a plain value, of the first type in each alias, and the log's column has
that type too. The `Any` lets an entity post an array in its place: one value for each replicate, or for each
of several rows of the log, such as one for each area.
"""

from typing import Any

type Amount = float | Any
type WholeNumber = int | Any
type Text = str | Any
type Flag = bool | Any
