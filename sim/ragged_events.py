"""Posts events whose number differs by replicate, such as one for each vessel that comes home today.

`Engine.post` takes rectangular arrays. So a flat list of events is padded to a table with a row for each
replicate, and the padding is masked out. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from typing import Any

import numpy as np

from limanda.sim.batch import Array, as_array
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import CAUSE_ROW_STRIDE, NO_CAUSE, Cause


def post_ragged_events(engine: Engine, kind: type[Event], rows: Array, causes: Cause, **fields: Any) -> Array:
    """Post any number of events of one class in each replicate, all at the present instant.

    Parameters
    ----------
    kind
        The class of the events, which must set `_rows_have_causes`.
    rows
        The row in the batch of each event's replicate, in rising order. `[0, 0, 2]` posts two events in the
        first replicate and one in the third.
    causes
        One cause for all the events, or an array with the cause of each.
    **fields
        The events' fields. An array has a value for each event, and any other value is for all.

    Returns
    -------
    Array
        Each event as a cause for what follows. If the log leaves out this class, these are the events' own
        causes.
    """
    if not len(rows):
        return np.zeros(0, np.int64)
    # Number the events within each replicate: rows [0, 0, 2] give columns [0, 1, 0].
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    column_count = int(columns.max()) + 1

    def to_table(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        table = np.zeros((engine.batch.size, column_count), values.dtype)
        table[rows, columns] = values
        return table

    event = kind(**{name: to_table(values) for name, values in fields.items()})
    is_logged = engine.recorder.is_recording(kind)
    mask = to_table(np.ones(len(rows), bool))
    position = engine.post(event, to_table(causes) if is_logged else NO_CAUSE, mask, rows=column_count)
    if is_logged:
        return as_array(position + columns * CAUSE_ROW_STRIDE)
    return as_array(causes + np.zeros_like(columns))
