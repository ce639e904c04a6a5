"""The event log: recording events, querying them, and telling them in words."""
