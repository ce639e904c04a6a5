"""The management procedure: surveys, harvest control rules, and the managers who set a TAC or an effort.

Start with `manager.py`, which has a manager's scenario keys, and `manager_state.py`, which runs its loop:

1. Observe. `survey.py` makes each `Observation`, and `data_history.py` keeps the past catches.
2. Assess. `assessor.py` fits a model from `limanda.entities.assessment`, if the manager has one.
3. Apply a rule from `harvest_rules.py` or `empirical_rules.py`. `evidence.py` has what a rule may see.
4. Limit the change from the last decision, in `stability_clause.py`.
5. Implement. `controls.py` imposes the decision on the fleets.
"""
