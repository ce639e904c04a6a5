"""The fish of each stock while a run is under way, which are the biological part of the operating model.

Start with `population.py`, which has what all stocks share. `age_structured.py` and `biomass.py` have the
kinds of stock. The settings that they follow are in `limanda.entities.biology`. Deaths between events, from
fishing and natural causes, are worked out in `limanda.entities.fishing`.
"""
