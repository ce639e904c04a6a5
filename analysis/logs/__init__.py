"""Questions about fish that the log answers."""
