"""Quotas (TACs): their terms, their accounts, and the closures that follow. Start with `quotas.py`."""
