"""The command line that the random studies share."""

import argparse
import os
from dataclasses import replace

from studies.random_draws import trials
from studies.random_draws.draw import Draw
from studies.random_draws.workers import Drawer, solved

_EPILOG = """\
A line gives the draw's number, the status, the time, the estimate, the truth, the error in
half-widths, and the draw's kinds. A draw depends only on its number and the options that choose
problems. A study fails if an answer that is called sound is off by more than two half-widths, if a
draw crashes or hangs, or if too few are ok."""


def parser_for(description: str | None, count: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--count", type=positive, default=count, help=f"how many draws (default {count})")
    add("--first", type=natural, default=0, help="the number of the first")
    add("--seed", type=natural, default=0, help="another seed draws other problems")
    add("--show", type=natural, metavar="N", help="only print draw N and its truth")
    add("--jobs", type=positive, default=1, help="draws at once; with several, one thread each")
    add("--seconds", type=positive, help="for each estimate; twice this and 30 more is a hang")
    add("--method", default="auto", help="as evaluate.method; mc keeps to plain paths")
    return parser


def natural(text: str) -> int:
    if int(text) < 0:
        raise argparse.ArgumentTypeError("must be 0 or more")
    return int(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def run(draw: Drawer, options: argparse.Namespace, least_share_ok: float) -> None:
    def as_asked(number: int) -> Draw:
        drawn = draw(number)
        seconds = options.seconds or drawn.question.seconds
        question = replace(drawn.question, seconds=seconds, method=options.method)
        return replace(drawn, question=question)

    if options.show is not None:
        print(as_asked(options.show).shown())
        return
    if options.jobs > 1:
        os.environ["OMP_NUM_THREADS"] = "1"
    done, numbers = {}, range(options.first, options.first + options.count)
    try:
        for number, trial in solved(as_asked, numbers, options.jobs):
            done[number] = trial
            print(f"{number:4} {trial}", flush=True)
    finally:
        if done:
            print(f"\n{trials.summary(done)}")
    if not trials.meets_standard(done.values(), least_share_ok):
        raise SystemExit(f"Failed: it needs no wrong answer, no crash and {least_share_ok:.0%} ok.")
