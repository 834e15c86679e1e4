"""Whole commands beside those of the release, and Python functions beside formulas."""

import itertools
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import commands, time_to_gain
from benchmarks.commands import Command, Run
from benchmarks.conditions import (
    FREE_ENERGIES,
    MEANS,
    Condition,
    ok_and_right,
    reduces_variance,
    verdict,
    y0_within,
)
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options, Table
from benchmarks.time_to_gain import Goal
from benchmarks.versions import RELEASE_COMMIT, Version


@dataclass(frozen=True)
class Work:
    """A command, the factor by which it should beat the release, and what must still hold."""

    command: Command
    wanted: float
    conditions: tuple[Condition, ...]
    most_mb: float | None = None
    cold: bool = False
    is_median: bool = False


_BALL, _CHAIN = ("train.py", "alpha=0.1"), ("train.py", "problem=ou_chain")
_STEEP = ("train.py", "problem=double_well", "problem.barrier=10", "problem.eps=1", "alpha=1")
# A row that has no goal of its own may be up to 10% slower than in the release.
_NO_SLOWER = 1 / 1.1
_MAIN = Work(
    _BALL,
    1.7,
    (
        ok_and_right("brownian_ball", 1e-3, "free_energy"),
        y0_within(3e-3, FREE_ENERGIES["brownian_ball"][0]),
        reduces_variance(400),
    ),
    most_mb=1000,
)
_WORK = {
    "main": _MAIN,
    "main_cold": replace(_MAIN, wanted=_NO_SLOWER, cold=True),
    "ou_chain": Work(
        _CHAIN,
        1.5,
        (
            ok_and_right("ou_chain", 1e-3),
            y0_within(3e-2, MEANS["ou_chain"][0]),
            reduces_variance(200),
        ),
        is_median=True,
    ),
    "ou_exit_probability": Work(
        ("train.py", "problem=ou_exit_probability"),
        _NO_SLOWER,
        (ok_and_right("ou_exit_probability", 5e-3),),
    ),
    "ou_ball": Work(
        ("train.py", "problem=ou_ball", "evaluate.rtol=1e-2"),
        _NO_SLOWER,
        (ok_and_right("ou_ball", 1e-2),),
    ),
    "double_well": Work(
        ("evaluate.py", "problem=double_well", "evaluate.rtol=1e-2"),
        1.5,
        (ok_and_right("double_well", 1e-2),),
    ),
    "steep_well": Work(
        (*_STEEP, "evaluate.rtol=3e-3"), 5, (ok_and_right("steep_well", 3e-3, "free_energy"),)
    ),
}
_GOALS = {"ball_gain": Goal(_BALL, 20_000, 1e-4), "chain_gain": Goal(_CHAIN, 400, 1e-3)}
_FUNCTIONS_ALLOWED, _DECISION_WANTED, _DECISION_RTOL = 2, 10, 1e-3
ROWS = [*_WORK, *_GOALS, "ddm_collapse", "functions"]

_WORK_COLUMNS = {
    "command": "command",
    "cache": "cache",
    "release s": "release_seconds",
    "now s": "current_seconds",
    "faster by": "ratio",
    "wanted": "wanted",
    "release MB": "release_peak_mb",
    "now MB": "current_peak_mb",
    "still, release": "release_still",
    "still, now": "current_still",
}
_WORK_NOTE = (
    f"Each command runs once in the release, commit {RELEASE_COMMIT}, and then once in this "
    "checkout, from the start of Python to its exit. A warm cache was filled by a tiny run of the "
    "same command, and a cold one is empty. Gain is the variance reduction. An answer is right if "
    "its ci95 holds the truth, which a sound interval fails to do in up to one run of twenty. "
    "A row that names its seeds shows the run of median time."
)
_GOAL_COLUMNS = {
    "command": "command",
    "goal": "goal",
    "release": "release_found",
    "now": "current_found",
    "release s": "release_seconds",
    "now s": "current_seconds",
    "faster by": "ratio",
    "without start-up": "training_ratio",
    "wanted": "wanted",
}
_GOAL_NOTE = (
    "The gain is the variance reduction that `estimate_mean` reports for `cv`, at 1e-4 on the ball "
    "and 1e-3 on the chain. Seconds run from the start of Python to the last training step in the "
    "TensorBoard log; without start-up, from that log's first entry. Each version trains anew for "
    "more and more steps until it is there. Where only the release falls short, the ratio is a "
    "lower bound."
)
_DECISION_COLUMNS = {
    heading: key for heading, key in _WORK_COLUMNS.items() if "MB" not in heading and key != "cache"
}
_DECISION_NOTE = (
    "The chance of the upper choice to 0.1%, from Python functions and without training, in a new "
    "process with a warm cache. Seconds run from making the problem to the answer, and are the "
    "median over the seeds."
)
_FUNCTION_COLUMNS = {
    "work": "work",
    "built-in s": "built_in_seconds",
    "functions s": "functions_seconds",
    "slower by": "ratio",
    "allowed": "allowed",
    "still, built-in": "built_in_still",
    "still, functions": "functions_still",
}
_FUNCTION_NOTE = (
    "The mean of double_well to 1%, in a new process with a warm cache. Seconds run from making "
    "the problem to the answer, so they include tracing. Imports would dilute the ratio, and are "
    "left out."
)


def _named(prefix: str, row: Row) -> Row:
    return {f"{prefix}_{key}": value for key, value in row.items()}


def _summary(work: Work, run: Run) -> Row:
    result = run.result()
    findings = [condition(result) for condition in work.conditions]
    if work.most_mb is not None:
        findings.append((run.peak_mb < work.most_mb, f"{run.peak_mb:.0f} MB"))
    answers = {key: result[key] for key in ("y0", "mean", "free_energy")}
    return answers | {"seconds": run.seconds, "peak_mb": run.peak_mb, "still": verdict(findings)}


def _median(runs: list[Row]) -> Row:
    seconds = statistics.median_high(run["seconds"] for run in runs)
    return next(run for run in runs if run["seconds"] == seconds) | {"runs": runs}


def _compared(row: Row, runs: dict[str, list[Row]]) -> Row:
    for name, each in runs.items():
        row = row | _named(name, _median(each))
    if "release" in runs:
        row["ratio"] = row["release_seconds"] / row["current_seconds"]
    return row


def _side_by_side(work: Work, release: Version | None, options: Options) -> Row:
    versions = [each for each in (release, options.current) if each]
    command = commands.tiny(work.command) if options.quick else work.command
    seeds = options.seeds if work.is_median else 1
    row: Row = {"command": " ".join(work.command), "wanted": work.wanted}
    row["command"] += f", seeds 0 to {seeds - 1}" if seeds > 1 else ""
    row["cache"] = "cold" if work.cold else "warm"
    # A cold run needs this too, for Python's bytecode, which an installed package comes with.
    for version in [] if options.quick else versions:
        commands.warm_up(version, work.command)
    runs: dict[str, list[Row]] = {version.name: [] for version in versions}
    # The versions take turns, so that a busy spell of the machine slows both.
    for seed, version in itertools.product(range(seeds), versions):
        with tempfile.TemporaryDirectory() as empty:
            cold = replace(version, cache=Path(empty, "cache"), runs=Path(empty, "runs"))
            run = commands.execute(cold if work.cold else version, (*command, f"seed={seed}"))
            runs[version.name].append(_summary(work, run))
        if run.compiled and not work.cold and version.name not in row["cache"]:
            row["cache"] += f", but {version.name} compiled"
    return _compared(row, runs)


def _decision(options: Options) -> Row:
    task, check = "python_functions.collapsing_bounds", ok_and_right("ddm_collapse", _DECISION_RTOL)
    rtol, runs = 5e-2 if options.quick else _DECISION_RTOL, {}
    for version in filter(None, (options.release, options.current)):
        if not options.quick:
            isolated(version, task, rtol, options.seeds)  # This fills the cache.
        found = [isolated(version, task, rtol, seed) for seed in range(options.seeds)]
        runs[version.name] = [each | {"still": verdict([check(each)])} for each in found]
    return _compared({"command": "ddm_collapse", "wanted": _DECISION_WANTED}, runs)


def _to_goal(goal: Goal, release: Version | None, options: Options) -> Row:
    row: Row = {"command": " ".join(goal.command), "goal": goal.gain, "wanted": _NO_SLOWER}
    versions = filter(None, (release, options.current))
    found = {each.name: time_to_gain.first_to_reach(each, goal, options) for each in versions}
    for name, each in found.items():
        text = f"{each['gain']:,.0f} at step {each['steps']}"
        row |= _named(name, each | {"found": text if each["reached"] else f"only {text}"})
    if release and row["current_reached"]:
        row["ratio"] = row["release_seconds"] / row["current_seconds"]
        row["training_ratio"] = row["release_training_seconds"] / row["current_training_seconds"]
    return row


def _functions_beside_built_in(learned: bool, options: Options) -> Row:
    row: Row = {"work": "training, then the estimate" if learned else "plain Monte Carlo"}
    check = ok_and_right("double_well", 1e-2)
    for form in ("built_in", "functions"):
        task = ("python_functions.double_well", form, learned)
        found = isolated(options.current, *task, None)
        if not options.quick:
            found = isolated(options.current, *task, 1e-2)
        row |= _named(form, found | {"still": verdict([check(found)])})
    ratio = row["functions_seconds"] / row["built_in_seconds"]
    return row | {"ratio": ratio, "allowed": _FUNCTIONS_ALLOWED}


def run(options: Options) -> Iterator[Table]:
    table = Table("Whole commands", _WORK_COLUMNS, [], [_WORK_NOTE])
    for name in options.chosen(_WORK):
        table.rows.append(_side_by_side(_WORK[name], options.release, options))
        yield table
    table = Table("Training up to a variance reduction", _GOAL_COLUMNS, [], [_GOAL_NOTE])
    for name in options.chosen(_GOALS):
        table.rows.append(_to_goal(_GOALS[name], options.release, options))
        yield table
    for _ in options.chosen(["ddm_collapse"]):
        yield Table("From Python", _DECISION_COLUMNS, [_decision(options)], [_DECISION_NOTE])
    table = Table("Python functions", _FUNCTION_COLUMNS, [], [_FUNCTION_NOTE])
    for _ in options.chosen(["functions"]):
        for learned in (False, True):
            table.rows.append(_functions_beside_built_in(learned, options))
            yield table
