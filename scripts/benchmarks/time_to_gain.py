"""How long each version trains until its control variate has a given variance reduction."""

from dataclasses import dataclass

from benchmarks import commands
from benchmarks.commands import Command, Run
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options
from benchmarks.versions import Version

# The steps at which training's cycles end, where the learning rate has fallen to zero.
CYCLE_ENDS = (500, 1500, 3500, 7500, 15500)
# An earlier cycle of the release is trained again if its log promises this share of the goal.
PROMISING = 0.7


@dataclass(frozen=True)
class Goal:
    """The variance reduction `gain`, as an estimate of the mean to `rtol` reports it."""

    command: Command
    gain: float
    rtol: float


def _judge(version: Version, run: Run, goal: Goal, options: Options) -> Row:
    rtol, seconds = (1e-2, 2.0) if options.quick else (goal.rtol, options.seconds)
    found = isolated(version, "timing.learned_mean", run.folder, rtol, seconds)
    gain = found["variance_reduction"] or 0.0
    print(f"  {version.name}: gain {gain:,.0f} on {found['paths']} paths", flush=True)
    return run.training() | {"gain": gain, "reached": gain >= goal.gain, "paths": found["paths"]}


def _first_to_reach(version: Version, goal: Goal, steps: list[int], options: Options) -> list[Row]:
    attempts = []
    for count in steps:
        run = commands.train(version, goal.command, count)
        attempts.append(_judge(version, run, goal, options))
        if attempts[-1]["reached"]:
            break
    return attempts


def of_checkout(goal: Goal, options: Options) -> Row:
    if not options.quick:
        commands.warm_up(options.current, goal.command)
    steps = [4] if options.quick else options.steps
    attempts = _first_to_reach(options.current, goal, steps, options)
    return attempts[-1] | {"attempts": attempts}


def of_release(release: Version, goal: Goal, options: Options) -> Row:
    """Its default run, or an earlier cycle that is enough. If none is, the time is a bound."""
    run = commands.default_training(release, goal.command, options.quick)
    whole = _judge(release, run, goal, options)
    # Held-out paths take coarser steps than the estimate, so only their ratios carry over.
    held_out, last = whole["held_out"], whole["steps"]
    least = PROMISING * goal.gain * held_out[last]
    steps = [n for n in CYCLE_ENDS if n < last and whole["gain"] * held_out.get(n, 0) >= least]
    attempts = [*_first_to_reach(release, goal, steps, options), whole]
    return next((each for each in attempts if each["reached"]), whole) | {"attempts": attempts}
