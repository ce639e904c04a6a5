"""Compares a paper's published values with ours, and computes a verdict for each.

Each paper's module fills in one `PaperChecks`, and redraws the paper's figures with `draw_lines`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import define, field

from limanda.analysis.plots import style
from limanda.sim.batch import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

MATCHES = "matches"
AGREES_IN_DIRECTION = "agrees in direction"
DIFFERS = "differs"
UNCHECKED = "cannot be checked"
WITHIN_SPREAD = "within our spread"
FOLLOWS_FROM_PAPER = "follows from its own figures"

VerdictRow = tuple[str, float | None, float | None, str, str, str | None]
"""The item, the published value, our value, the test in words, the verdict, and why it is not a match."""


@define(eq=False)
class PaperChecks:
    """Collects the verdicts on one paper, with a row for each published value or claim.

    In every method, `item` names what is checked, `ours` is limanda's result, and `why` is the explanation
    that is shown if the verdict is not a match.
    """

    rows: list[VerdictRow] = field(factory=list)

    def check_value(
        self,
        item: str,
        published: float,
        ours: float,
        *,
        relative: float = 0.0,
        absolute: float = 0.0,
        neutral: float | None = None,
        why: str = "no cause is known",
    ) -> None:
        """Check that our value is within the wider of a `relative` and an `absolute` tolerance.

        `neutral` is the value that means no effect, such as 1 for a ratio. A value that misses the tolerance
        still agrees in direction if it is on the same side of `neutral` as the published value.
        """
        tolerances = []
        if relative:
            tolerances.append(f"{relative:.2%}".replace(".00", ""))
        if absolute:
            tolerances.append(f"{absolute:g}")
        if abs(ours - published) <= max(absolute, relative * abs(published)):
            verdict = MATCHES
        elif neutral is not None and (published - neutral) * (ours - neutral) > 0:
            verdict = AGREES_IN_DIRECTION
        else:
            verdict = DIFFERS
        self._add_row(item, published, ours, f"within {' or '.join(tolerances)}", verdict, why)

    def check_within_draws(self, item: str, published: float, draws: ArrayLike, why: str) -> None:
        """Check that a published result lies within the central 95% of our random draws.

        This test is for a result that rests on one random draw that the paper does not print. Passing shows
        far less than a match does, and the row says so if 0 would have passed too.
        """
        low, median, high = np.quantile(as_array(draws), [0.025, 0.5, 0.975])
        if low <= published <= high:
            verdict = WITHIN_SPREAD
        elif published * median > 0:
            verdict = AGREES_IN_DIRECTION
        else:
            verdict = DIFFERS
        test = f"within 95% of draws, {low:.3g} to {high:.3g}"
        if low <= 0 <= high:
            test += ", as 0 is too"
        self._add_row(item, published, median, test, verdict, why)

    def check_arithmetic(self, item: str, published: float, ours: float, absolute: float, why: str) -> None:
        """Check a value that follows from other values in the same paper, and so does not test the model."""
        verdict = FOLLOWS_FROM_PAPER if abs(ours - published) <= absolute else DIFFERS
        self._add_row(item, published, ours, f"within {absolute:g}", verdict, why)

    def check_claim(
        self, item: str, ours: float, test: str, holds: object, why: str = "no cause is known"
    ) -> None:
        """Record whether a claim `holds` that the paper makes in words or by a curve.

        There is no published number, so the claim can at best agree in direction. `test` says in words what
        was required.
        """
        if holds:
            self._add_row(item, None, ours, test, AGREES_IN_DIRECTION, why=None)
        else:
            self._add_row(item, None, ours, test, DIFFERS, why)

    def add_unchecked(self, item: str, published: float | None, why: str, ours: float | None = None) -> None:
        """Record an item that cannot be checked, such as one whose data are not available."""
        self._add_row(item, published, ours, "", UNCHECKED, why)

    def _add_row(
        self, item: str, published: float | None, ours: float | None, test: str, verdict: str, why: str | None
    ) -> None:
        published = None if published is None else float(published)
        ours = None if ours is None else float(ours)
        self.rows.append((item, published, ours, test, verdict, None if verdict == MATCHES else why))


def draw_lines(
    ax: Axes,
    title: str,
    x_label: str,
    y_label: str,
    lines: Mapping[str, tuple[Any, Any]],
    *,
    from_zero: bool = True,
) -> None:
    """Draw one panel of a paper's figure. `lines` maps each label in the legend to its x and y values."""
    legend = []
    for position, (label, points) in enumerate(lines.items()):
        (line,) = ax.plot(*points, **style.line_options(position))
        legend.append((line, label))
    style.format_axes(ax, title, x_label, y_label, legend, from_zero=from_zero)
