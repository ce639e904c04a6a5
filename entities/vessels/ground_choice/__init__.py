"""How a vessel chooses the ground of its next trip. A ground is one of the scenario's areas.

A vessel knows only the catch rates that it and its friends have seen (`memory.py`). From those it works out
the profit of a trip to each ground that it remembers (`expected_profit.py`). `chooser.py` gathers the
results in a `ChoiceSet` (`choice_set.py`), and asks the fleet's rule to choose. That is either a built-in
rule (`rules.py`) or a user's function, which `user_rule.py` calls with a `VesselView` (`view.py`).

Start with `rules.py`.
"""
