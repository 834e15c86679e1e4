"""Draw the manual's picture of a run: V, a few paths and the stopping times.

python -m studies figure RUN docs/figures/channel.png
"""

import argparse

from matplotlib.figure import Figure

import deepbsde


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("picture")
    given = parser.parse_args()
    solution, figure = deepbsde.load(given.run), Figure(figsize=(11, 3.6), layout="constrained")
    value, paths, times = figure.subplots(1, 3)
    deepbsde.plot_value(solution, value)
    deepbsde.plot_paths(solution, paths, paths=3)
    deepbsde.plot_times(solution.evaluate(deepbsde.Evaluation(rtol=0.03)), times)
    figure.savefig(given.picture, dpi=90)
