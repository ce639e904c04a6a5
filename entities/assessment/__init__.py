"""Stock assessment models, which a manager fits to catches and surveys. Start with `models.py`."""
