"""The dates on which a stop is looked at."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepbsde.errors import InputError, require_number
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.problems.checks import as_array

# A time counts as a date if it is this near, as a share of the date or of the period.
ROUNDING = 1e-10
_MOST_DATES = 2000


@dataclass(frozen=True)
class Dates:
    """The times `listed`, or else every multiple of `period` after 0."""

    listed: tuple[float, ...] = ()
    period: float | None = None

    @property
    def first(self) -> float:
        return self.period or self.listed[0]

    @property
    def stored(self) -> Any:
        """What `as_dates` makes this from."""
        return {"every": self.period} if self.period else list(self.listed)

    def wait(self) -> Node:
        """The time until the next date, which is a little below 0 on a date."""
        time = graph.time()
        if self.period:
            turn = time * (1 / self.period) - ROUNDING
            ahead = apply("max", -apply("floor", -turn), constant(1))
            return (ahead - turn - 2 * ROUNDING) * self.period
        wait = time + (self.listed[-1] or 1.0)
        for date in reversed(self.listed):
            is_ahead = apply("<=", time, constant(date * (1 + ROUNDING)))
            wait = apply("select", is_ahead, date * (1 - ROUNDING) - time, wait)
        return wait


def as_dates(key: str, value: Any) -> Dates:
    """Read a date, a list of them, or {"every": period}."""
    if isinstance(value, Mapping):
        if set(value) != {"every"}:
            raise InputError(f"{key} must be a list of dates, or {{'every': period}}")
        return Dates(period=require_number(f"{key}.every", value["every"], above=0))
    dates = np.unique(as_array(key, [value] if isinstance(value, numbers.Real) else value))
    if not 0 < len(dates) <= _MOST_DATES or dates[0] < 0:
        raise InputError(
            f"{key} must list 1 to {_MOST_DATES} dates of 0 or more. For more, use every."
        )
    return Dates(tuple(dates.tolist()))
