"""Runs `cod` under every allocation rule, and plots effort by area and catch side by side."""

import matplotlib.pyplot as plt

from limanda.analysis import compare, plot_effort, plot_series
from limanda.scenarios import load

RULES = ["equal-cpue", "fixed", "best-area", "gravity", "logit", "vessels"]

comparison = compare(load("cod").grid({"fleets.trawl.allocation": RULES}), replicates=100, seed=1)
print(comparison)

figure, rows = plt.subplots(len(RULES), 2, figsize=(11, 3 * len(RULES)), sharey="col", layout="constrained")
for (rule, run), (left, right) in zip(comparison.runs.items(), rows, strict=True):
    plot_effort(run, ax=left)
    plot_series(run, "catch", ax=right)
    left.set_title(f"Effort by area: {rule}", loc="left", fontsize=11, fontweight="bold")
right.set_ylim(0, 1.05 * max(run.annual["catch"].quantile(0.99) for run in comparison.runs.values()))
figure.savefig("allocation_rules.png")
