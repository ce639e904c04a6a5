"""Long-term equilibria: yield per recruit, reference points, and the effect of a change of mesh.

Start with `reference_points.py`, which finds F0.1, Fmax and Fmsy for a scenario. `per_recruit.py` does so
from a growth curve alone, and `monte_carlo.py` adds uncertainty to that. Both ways of finding reference
points use the search in `points.py`. `mesh.py` has the methods of Ulltang 1983.
"""
