"""Published values beside ours, with verdicts that are computed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import define, field

from limanda.analysis.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

MATCHES, AGREES_IN_DIRECTION, DIFFERS, UNCHECKED = (
    "matches",
    "agrees in direction",
    "differs",
    "cannot be checked",
)
WITHIN_SPREAD, FOLLOWS_FROM_PAPER = "within our spread", "follows from its own figures"
VerdictRow = tuple[str, float | None, float | None, str, str, str | None]


@define(eq=False)
class PaperChecks:
    """Each row is an item, the published value, ours, the test, the verdict, and why it is no match."""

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
        """A value that misses its tolerance agrees in direction if it is on the published side of
        `neutral`.
        """
        limits = [f"{relative:.2%}".replace(".00", "")] * bool(relative) + [f"{absolute:g}"] * bool(absolute)
        verdict = (
            AGREES_IN_DIRECTION
            if neutral is not None and (published - neutral) * (ours - neutral) > 0
            else DIFFERS
        )
        if abs(ours - published) <= max(absolute, relative * abs(published)):
            verdict = MATCHES
        self._add_row(item, published, ours, f"within {' or '.join(limits)}", verdict, why)

    def check_within_draws(self, item: str, published: float, draws: ArrayLike, why: str) -> None:
        """A result of one random draw that was not printed is judged against many of ours.

        To lie among them shows far less than a match, and the test says so where 0 would lie there too.
        """
        low, middle, high = np.quantile(np.asarray(draws), [0.025, 0.5, 0.975])
        verdict = (
            WITHIN_SPREAD
            if low <= published <= high
            else AGREES_IN_DIRECTION
            if published * middle > 0
            else DIFFERS
        )
        test = f"within 95% of draws, {low:.3g} to {high:.3g}{', as 0 is too' if low <= 0 <= high else ''}"
        self._add_row(item, published, middle, test, verdict, why)

    def check_arithmetic(self, item: str, published: float, ours: float, absolute: float, why: str) -> None:
        """A figure that is bound to come out, given others in the same paper. It is no test of the model."""
        verdict = FOLLOWS_FROM_PAPER if abs(ours - published) <= absolute else DIFFERS
        self._add_row(item, published, ours, f"within {absolute:g}", verdict, why)

    def check_claim(
        self, item: str, ours: float, test: str, holds: object, why: str = "no cause is known"
    ) -> None:
        """A claim in words, or one read from a curve."""
        self._add_row(
            item, None, ours, test, AGREES_IN_DIRECTION if holds else DIFFERS, None if holds else why
        )

    def add_unchecked(self, item: str, published: float | None, why: str, ours: float | None = None) -> None:
        self._add_row(item, published, ours, "", UNCHECKED, why)

    def _add_row(
        self, item: str, published: float | None, ours: float | None, test: str, verdict: str, why: str | None
    ) -> None:
        values = [None if each is None else float(each) for each in (published, ours)]
        self.rows.append((item, values[0], values[1], test, verdict, None if verdict == MATCHES else why))


def draw_lines(
    ax: Axes, title: str, x: str, y: str, lines: Mapping[str, tuple[Any, Any]], *, from_zero: bool = True
) -> None:
    legend = [
        (ax.plot(*points, **style.line_options(at))[0], name)
        for at, (name, points) in enumerate(lines.items())
    ]
    style.format_axes(ax, title, x, y, legend, from_zero=from_zero)
