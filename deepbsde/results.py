"""What is asked of an evaluation, and what it answers."""

import dataclasses
import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from deepbsde.errors import InputError, require_choice, require_integer, require_number

RESULT_FORMAT = 1
USUAL_SECONDS, SECONDS_IF_SLOW = 150.0, 450.0


@dataclass(frozen=True)
class Evaluation:
    """The accuracy to reach, and what it may cost.

    Attributes:
        rtol: The half-width of `ci95` to reach, relative to the value. None means 1e-3, or 5e-3
            for a probability that the pilot puts below 0.15, or 1e-2 for a long mean.
        paths: A fixed sample size, instead of running until `rtol` is met. `rtol` still sets the
            time step; without it and a network, the accuracy of so many paths does.
        max_seconds: No new paths start after this long. Those under way may finish. None means
            150, or 450 for a long mean or an event that the pilot never sees.
        method: `mc`, `cv`, `is`, `branching`, `ensemble`, `boosted`, `grid` or `newton`, or `auto`
            for the one
            that reaches `rtol` soonest.
        samples: How many single paths the command line writes into `samples.csv`.
        sensitivities: The parameters in which to differentiate the answer, or "all". A name is
            one of the problem's own, `eps`, `sigma`, `x0` or `horizon`, or an entry such as `k[3]`.
            `rtol` holds for each derivative, and without it they get ten times the default.
        grid: Whether `auto` may solve a coarse grid to guide the paths, in one or two dimensions.
    """

    rtol: float | None = None
    paths: int | None = None
    max_seconds: float | None = None
    method: str = "auto"
    samples: int = 0
    sensitivities: Sequence[str] | str = ()
    grid: bool = True

    def __post_init__(self) -> None:
        if self.rtol is not None:
            require_number("evaluate.rtol", self.rtol, at_least=1e-7)
        if self.paths is not None:
            paths = require_integer("evaluate.paths", self.paths, at_least=2)
            object.__setattr__(self, "paths", paths)
        if self.max_seconds is not None:
            require_number("evaluate.max_seconds", self.max_seconds, above=0)
        require_choice(
            "evaluate.method",
            self.method,
            ("auto", "mc", "cv", "is", "branching", "ensemble", "boosted", "grid", "newton"),
        )
        samples = require_integer("evaluate.samples", self.samples, at_least=0)
        object.__setattr__(self, "samples", samples)
        if not isinstance(self.grid, bool):
            raise InputError(f"evaluate.grid must be true or false, got {self.grid!r}")
        names = self.sensitivities or ()
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"evaluate.sensitivities must be a list of names or all, got {names!r}"
            )
        names = tuple(dict.fromkeys(names))
        object.__setattr__(self, "sensitivities", "all" if names == ("all",) else names)


@dataclass(frozen=True)
class Estimate:
    """One estimate: of the mean E[S], of the free energy, or of what `quantity` names.

    `ci95` is for the continuous-time answer: it allows for `bias`, the estimated time-step error
    of `value`. `status` is `ok`; `budget` (sound, but wider than asked); `censored` (paths were
    cut short, so there is no value); or `unreliable` (the interval cannot be trusted).
    `advice` says what to do about it. `steps` is summed over `paths`, and `dt` is the longest
    step allowed. `order` is the measured order of the bias as a share of the scheme's nominal one,
    or None if the bias was too small to show one. With a driver, `ci95` also allows for
    `remainder`, a bound on the error of its linearisation.
    """

    quantity: str
    method: str
    status: str
    value: float | None = None
    stderr: float | None = None
    bias: float | None = None
    ci95: tuple[float, float] | None = None
    variance_reduction: float | None = None
    paths: int = 0
    steps: int = 0
    mean_stopping_time: float | None = None
    seconds: float = 0.0
    effective_sample_size: float | None = None
    dt: float | None = None
    advice: str | None = None
    order: float | None = None
    remainder: float | None = None

    @property
    def half_width(self) -> float:
        return math.inf if self.ci95 is None else (self.ci95[1] - self.ci95[0]) / 2

    @property
    def digits(self) -> int:
        """Significant digits that reach down to the second digit of the half-width."""
        if not self.value or not 0 < self.half_width < math.inf:
            return 6
        sizes = [math.floor(math.log10(abs(x))) for x in (self.value, self.half_width)]
        return min(12, max(3, sizes[0] - sizes[1] + 2))

    def in_digits(self) -> tuple[str, str]:
        """The value and the interval as text."""
        value = "no value" if self.value is None else f"{self.value:.{self.digits}g}"
        return value, "[{:.{n}g}, {:.{n}g}]".format(*self.ci95, n=self.digits) if self.ci95 else ""

    def __str__(self) -> str:
        number = "no value" if self.value is None else f"{self.value:.7g}"
        number += "" if self.ci95 is None else f" ± {self.half_width:.2g}"
        text = f"{self.quantity} = {number} ({self.method}, {self.paths} paths, {self.status})"
        return f"{text}. {self.advice}" if self.advice else text


def recommended(estimates: list[Estimate]) -> Estimate:
    """The narrowest of the sound estimates, or else the most telling failure."""
    rank = {"ok": 0, "budget": 0, "unreliable": 1, "censored": 2}
    return min(estimates, key=lambda e: (rank[e.status], e.half_width))


@dataclass(frozen=True)
class Outcome:
    """The chance of ending at one stop, and the mean stopping time of the paths that do."""

    probability: Estimate
    mean_time: Estimate


@dataclass(frozen=True)
class Survival:
    """P(τ > t) at each `time`, in a band from `low` to `high` that holds 95% of the time."""

    time: list[float]
    value: list[float]
    low: list[float]
    high: list[float]


@dataclass(frozen=True)
class Basin:
    """A region in which paths wait.

    Attributes:
        center: The mean state at its bottom.
        place: The same in the coordinates in which the run explored.
        share: Its share of the mean stopping time.
        dwell_time: The mean time until a path settles in another basin or stops.
        rates: Of going on to each basin of the result's list.
        stop_rate: Of going on to a stop.
    """

    center: list[float]
    place: list[float]
    share: float
    dwell_time: Estimate
    rates: list[float]
    stop_rate: float


@dataclass(frozen=True)
class Plan:
    """The strategy that was chosen for a quantity, and the reason in a plain sentence."""

    quantity: str
    strategy: str
    reason: str

    def __str__(self) -> str:
        return (
            f"Plan for the {self.quantity.replace('_', ' ')}: {self.strategy}, since {self.reason}."
        )


@dataclass(frozen=True)
class Result:
    """Every estimate of one evaluation. `y0` is the network's own V(x0).

    `outcomes` has one entry for each stop as it was written, and then one for a horizon.
    `quantiles` and `survival` are those of the stopping time, without control. `plan` says how the
    quantity that was asked for was found.

    `sensitivities` has the derivative of the answer in each parameter that was asked for: of the
    mean, or at α > 0 of the free energy. It is an `Estimate`, or lists of them in the parameter's
    shape. `elasticities` has the same as numbers, each times its parameter and over the answer.
    """

    alpha: float
    y0: float | None
    mean: Estimate
    free_energy: Estimate | None
    estimates: list[Estimate]
    outcomes: list[Outcome] = field(default_factory=list)
    quantiles: dict[str, Estimate] = field(default_factory=dict)
    survival: Survival | None = None
    plan: Plan | None = None
    basins: list[Basin] = field(default_factory=list)
    sensitivities: dict[str, Any] = field(default_factory=dict)
    elasticities: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The content of `result.json`, in which what is not finite is null."""
        return strict({"format": RESULT_FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Result":
        """The inverse of `to_json`, for any format."""

        def read(fields: dict[str, Any]) -> Estimate:
            return Estimate(**fields | {"ci95": fields["ci95"] and tuple(fields["ci95"])})

        def nested(leaves: Any) -> Any:
            return list(map(nested, leaves)) if isinstance(leaves, list) else read(leaves)

        survival = content.get("survival")
        return cls(
            content["alpha"],
            content["y0"],
            read(content["mean"]),
            content["free_energy"] and read(content["free_energy"]),
            [read(each) for each in content["estimates"]],
            [
                Outcome(*map(read, (o["probability"], o["mean_time"])))
                for o in content.get("outcomes", [])
            ],
            {level: read(each) for level, each in content.get("quantiles", {}).items()},
            survival and Survival(**survival),
            Plan(**content["plan"]) if content.get("plan") else None,
            [Basin(**b | {"dwell_time": read(b["dwell_time"])}) for b in content.get("basins", [])],
            {name: nested(each) for name, each in content.get("sensitivities", {}).items()},
            content.get("elasticities", {}),
        )

    def _rows(self) -> list[tuple[str, ...]]:
        named = [(e.quantity.replace("_", " "), e) for e in (self.free_energy, self.mean) if e]
        for k, outcome in enumerate(self.outcomes, 1):
            named += [(f"outcome {k}: probability", outcome.probability)]
            named += [(f"outcome {k}: mean time", outcome.mean_time)]
        named += [(f"time: quantile {level}", each) for level, each in self.quantiles.items()]
        named += [(e.quantity, e) for e in leaves_of(list(self.sensitivities.values()))]
        rows = [(name, *e.in_digits(), e.method, e.status, e.advice or "") for name, e in named]
        return [("", "value", "95% interval", "method", "status", ""), *rows]

    def __str__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        """A table, for notebooks."""
        rows = self._rows()
        cells = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def leaves_of(nested: Any) -> list[Any]:
    """What lists within lists hold, in order."""
    return [x for each in nested for x in leaves_of(each)] if isinstance(nested, list) else [nested]


def strict(value: Any) -> Any:
    """`value` with None for whatever is not finite, as JSON needs it."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
