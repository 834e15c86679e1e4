"""How long each version trains until its control variate has a given variance reduction."""

from dataclasses import dataclass

from benchmarks import commands
from benchmarks.commands import Command, Run
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options
from benchmarks.versions import Version

# The steps at which training's cycles end, where the learning rate has fallen to zero.
CYCLE_ENDS = (500, 1500, 3500, 7500, 15500)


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


def first_to_reach(version: Version, goal: Goal, options: Options) -> Row:
    """Train anew for more and more steps. The last attempt may fall short of the goal."""
    if not options.quick:
        commands.warm_up(version, goal.command)
    attempts = []
    for steps in [4] if options.quick else options.steps:
        run = commands.train(version, goal.command, steps)
        attempts.append(_judge(version, run, goal, options))
        if attempts[-1]["reached"]:
            break
    return attempts[-1] | {"attempts": attempts}
