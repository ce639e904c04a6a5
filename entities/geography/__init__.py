"""Where things are: grids, zones, ports and the distances between them.

Start with `places.py` for the settings that users write, and `geography.py` for the `Geography` that is built
from them. Positions are in degrees, with longitude before latitude, and with west and south negative.
"""
