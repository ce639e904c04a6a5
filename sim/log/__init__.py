"""The event log: recording events during a run, querying them afterwards, and putting them into words.

Start with `log.py`, whose `Log` is what users query. `recorder.py` collects the events and builds that log.
`story.py` turns events into sentences. `columns.py` lays out the frame that holds all kinds of event, and
`filters.py` describes how a log has been narrowed.
"""
