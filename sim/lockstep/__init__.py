"""Users' plain code in a batch: one copy for each replicate, all in step. Start with `company.py`."""
