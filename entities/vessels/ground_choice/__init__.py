"""How a vessel chooses its next fishing ground. Start with `rules.py`."""
