"""The entry point: `python -m studies NAME ...`."""

import argparse
import importlib
import sys

# Each study's module, which has a `main` and is imported only when it runs, and what it does.
STUDIES = {
    "cases": ("cases", "the problems in cases/, against their known values"),
    "rough": ("rough.study", "random thin barriers, pits, kinks and walls"),
    "format": ("whole_format.study", "random problems from the whole format"),
    "faults": ("whole_format.faults", "whether that study finds the faults of an earlier release"),
    "invented": ("invented.study", "problems of kinds that no random study draws"),
    "drivers": ("drivers", "random semilinear equations"),
    "jumps": ("jumps", "random chains, jump diffusions and regimes"),
    "landscapes": ("landscapes", "random wells, hidden in many dimensions"),
    "coverage": ("coverage.intervals", "how often the mean's interval holds the truth"),
    "long-coverage": ("coverage.long_means", "the same for branching paths"),
    "outcome-coverage": ("coverage.outcomes", "the same for outcomes and quantiles"),
    "slope-coverage": ("coverage.slopes", "the same for derivatives"),
    "outcome-cost": ("outcome_cost", "the share of a run that outcomes and quantiles take"),
    "resume": ("resume", "resuming after SIGKILL, and memory over a long run"),
    "muller-brown": ("truths.muller_brown", "the reference for problems/muller_brown.yaml"),
    "two-rates": ("truths.two_rates", "bounds on the answer of cases/two_rates.yaml"),
    "figure": ("manual_figure", "the manual's picture of a run"),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m studies",
        usage="%(prog)s NAME [--help] ...",
        description="\n".join(f"{name:18}{purpose}" for name, (_, purpose) in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=STUDIES, metavar="NAME", help="one of the studies above")
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).name
    sys.argv[:2] = [f"{parser.prog} {name}"]
    sys.exit(importlib.import_module(f"studies.{STUDIES[name][0]}").main())


if __name__ == "__main__":
    main()
