"""Events of which each replicate has a number of its own at one instant, such as vessels that come home."""

from typing import Any

import numpy as np

from limanda.sim.batch import Array
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import CAUSE_ROW_STRIDE, NO_CAUSE, Cause


def post_ragged_events(engine: Engine, kind: type[Event], rows: Array, causes: Cause, **fields: Any) -> Array:
    """Post an event in each of some rows of the batch, which are in rising order and may repeat.

    An array among the causes and fields has a value for each event. It gives each one as a cause.
    """
    if not len(rows):
        return np.zeros(0, np.int64)
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = engine.batch.size, int(places.max()) + 1

    def laid_out(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        table = np.zeros(shape, values.dtype)
        table[rows, places] = values
        return table

    event, is_kept = (
        kind(**{name: laid_out(each) for name, each in fields.items()}),
        engine.recorder.is_recording(kind),
    )
    mask = laid_out(np.ones(len(rows), bool))
    position = engine.post(event, laid_out(causes) if is_kept else NO_CAUSE, mask, shape[1])
    return np.asarray(position + places * CAUSE_ROW_STRIDE if is_kept else causes + 0 * places)
