"""Measure speed and memory, beside diffrax and torchsde where they are installed.

    python scripts/benchmark.py                      # everything
    python scripts/benchmark.py throughput scaling
    python scripts/benchmark.py accuracy --run ou_chain=outputs/…

throughput: coordinate updates a second, with Euler steps on ou_chain.
accuracy:   seconds to a given accuracy. It first trains each problem that has no --run.
scaling:    other units, and ten times the dimension, the paths or their length.
"""

import argparse
from pathlib import Path

from benchmarks import accuracy, scaling, throughput
from benchmarks.report import Options, Report

from deepbsde.errors import DeepBSDEError

SECTIONS = {"throughput": throughput.run, "accuracy": accuracy.run, "scaling": scaling.run}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}")
    add("--problems", nargs="+", choices=accuracy.CASES, default=list(accuracy.CASES))
    add("--run", action="append", default=[], metavar="PROBLEM=DIR", help="a trained run to use")
    add("--trained-in", action="append", default=[], metavar="PROBLEM=SECONDS", help="of a --run")
    add("--seconds", type=float, default=20.0, help="extrapolate learned estimates past this")
    add("--quick", action="store_true", help="tiny sizes, only to see that everything runs")
    add("--output", type=Path, default=Path("outputs/benchmark"), help="folder for the results")
    given = parser.parse_args()
    for name in set(given.sections) - set(SECTIONS):
        parser.error(f"{name} is not one of {', '.join(SECTIONS)}")
    runs = {name: Path(folder) for name, _, folder in (run.partition("=") for run in given.run)}
    for name, folder in runs.items():
        if name not in accuracy.CASES or not (folder / "solution.pt").is_file():
            parser.error(f"--run needs one of {', '.join(accuracy.CASES)}, =, and a run's folder")
    training = {name: text for name, _, text in (each.partition("=") for each in given.trained_in)}
    for name, text in training.items():
        if name not in runs or not text.replace(".", "", 1).isdecimal():
            parser.error("--trained-in needs a problem that has a --run, =, and a number")

    seconds = {name: float(text) for name, text in training.items()}
    options = Options(given.quick, given.problems, runs, seconds, given.seconds)
    for name in given.sections or SECTIONS:
        report = Report(given.output / name, options)
        for table in SECTIONS[name](options):
            report.add(table)
    print(f"Wrote tables and JSON to {given.output}")


if __name__ == "__main__":
    try:
        main()
    except DeepBSDEError as error:
        raise SystemExit(str(error)) from None
