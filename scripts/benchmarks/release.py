"""Whole commands beside those of the release, and Python functions beside formulas."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import commands, time_to_gain
from benchmarks.commands import Command, Run
from benchmarks.conditions import (
    FREE_ENERGY,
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


_BALL, _CHAIN = ("train.py", "alpha=0.1"), ("train.py", "problem=ou_chain")
_MAIN = Work(_BALL, 2.5, (y0_within(3e-3, FREE_ENERGY), reduces_variance(400)), most_mb=1000)
_WORK = {
    "main": _MAIN,
    "main_cold": replace(_MAIN, wanted=1, cold=True),
    "ou_chain": Work(_CHAIN, 3, (y0_within(3e-2, MEANS["ou_chain"][0]), reduces_variance(200))),
    "ou_exit_probability": Work(
        ("train.py", "problem=ou_exit_probability"), 4, (ok_and_right("ou_exit_probability", 5e-3),)
    ),
    "ou_ball": Work(
        ("train.py", "problem=ou_ball", "evaluate.rtol=1e-2"), 3, (ok_and_right("ou_ball", 1e-2),)
    ),
    "double_well": Work(
        ("evaluate.py", "problem=double_well", "evaluate.rtol=1e-2"),
        4,
        (ok_and_right("double_well", 1e-2),),
    ),
}
_GOALS = {"ball_gain": Goal(_BALL, 20_000, 1e-4), "chain_gain": Goal(_CHAIN, 400, 1e-3)}
_GOAL_WANTED, _FUNCTIONS_ALLOWED = 2, 2
ROWS = [*_WORK, *_GOALS, "functions"]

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
    "its ci95 holds the truth, which a sound interval fails to do in up to one run of twenty."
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
    "TensorBoard log; without start-up, from that log's first entry. This checkout trains anew for "
    "more and more steps until it is there. The release has its default run, and trains again to "
    f"each earlier cycle whose log promises {time_to_gain.PROMISING:.0%} of the goal. Where only "
    "the release falls short, the ratio is a lower bound."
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


def _side_by_side(work: Work, release: Version | None, options: Options) -> Row:
    versions = [each for each in (release, options.current) if each]
    command = commands.tiny(work.command) if options.quick else work.command
    row: Row = {"command": " ".join(work.command), "wanted": work.wanted}
    row["cache"] = "cold" if work.cold else "warm"
    # A cold run needs this too, for Python's bytecode, which an installed package comes with.
    for version in [] if options.quick else versions:
        commands.warm_up(version, work.command)
    for version in versions:
        with tempfile.TemporaryDirectory() as empty:
            cold = replace(version, cache=Path(empty, "cache"), runs=Path(empty, "runs"))
            run = commands.execute(cold if work.cold else version, command)
            row |= _named(version.name, _summary(work, run))
        if run.compiled and not work.cold:
            row["cache"] += f", but {version.name} compiled"
    if release:
        row["ratio"] = row["release_seconds"] / row["current_seconds"]
    return row


def _to_goal(goal: Goal, release: Version | None, options: Options) -> Row:
    row: Row = {"command": " ".join(goal.command), "goal": goal.gain, "wanted": _GOAL_WANTED}
    found = {"release": time_to_gain.of_release(release, goal, options)} if release else {}
    found["current"] = time_to_gain.of_checkout(goal, options)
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
    table = Table("Python functions", _FUNCTION_COLUMNS, [], [_FUNCTION_NOTE])
    for _ in options.chosen(["functions"]):
        for learned in (False, True):
            table.rows.append(_functions_beside_built_in(learned, options))
            yield table
