"""How large a scenario may be. Each limit is far above real use, and stops a slip from filling the memory."""

MAX_YEARS = 2_000
MAX_AGES = 500
MAX_LAG = 1_000
MAX_SIZE_CLASSES = 200
MAX_AREAS = 2_000
MAX_VESSELS = 100_000
MAX_REPLICATES = 1_000_000
MAX_STATE = 50_000_000
"""Numbers that one replicate holds at once: areas x ages x size classes x growth steps, vessels x areas."""
MAX_FILE_BYTES = 1_000_000_000
