"""A manager's forecasts: the engine itself, run on a copy that holds only what a manager can know."""
