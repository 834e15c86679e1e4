"""Solve random rough problems by plain Monte Carlo, and compare each with quadrature.

    python scripts/random_study.py                        # 300 problems
    python scripts/random_study.py --general --count 30   # varying noise and reflecting ends
    python scripts/random_study.py --show 17 > seventeen.yaml

A line gives the problem's number, the status, the time, the estimate, the truth, the error in
half-widths, and the features with their widths. The study passes if no answer that is called
sound is off by more than two half-widths, and 90% are ok at 2%: in one dimension, within 8 s.
"""

import argparse

from studies.problems import draw_problem


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--count", type=int, default=300, help="how many problems")
    add("--first", type=int, default=0, help="the number of the first")
    add("--seed", type=int, default=0, help="another seed draws other problems")
    add("--general", action="store_true", help="also draw varying noise and reflecting ends")
    add("--show", type=int, metavar="N", help="only print problem N's file and its truth")
    options = parser.parse_args()
    if options.count < 1 or min(options.first, options.seed, options.show or 0) < 0:
        parser.error("--count must be 1 or more, and --first, --seed and --show 0 or more")
    return options


def main() -> None:
    options = parse()
    if options.show is not None:
        problem = draw_problem(options.show, options.seed, options.general)
        print(f"{problem.text()}# The true value is {problem.truth():.7g}")
        return

    from studies import trials  # It imports torch, which --show need not wait for.

    trials.warm_up()
    done = {}
    for number in range(options.first, options.first + options.count):
        problem = draw_problem(number, options.seed, options.general)
        done[number] = trials.attempt(problem, seed=number)
        print(f"{number:4} {done[number]}", flush=True)
    print(f"\n{trials.summary(done)}")
    if not trials.meets_standard(list(done.values())):
        raise SystemExit("The standard is not met.")


if __name__ == "__main__":
    main()
