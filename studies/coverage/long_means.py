"""How often the 5% interval of branching paths holds the truth, when each seed trains anew.

python -m studies long-coverage --seeds 20
"""

import argparse

import deepbsde
from studies import ROOT

# By quadrature, and by a Markov chain on two grids, extrapolated.
CASES = {
    "double_well": (lambda: deepbsde.built_in("double_well", eps=0.05), 549_661_100.0),
    "two_routes": (lambda: deepbsde.load_problem(ROOT / "cases/two_routes.yaml"), 2.035587e-9),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES), help=" or ".join(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    for name in given.problems:
        build, truth = CASES[name]
        hits = 0
        for seed in range(given.seeds):
            found = deepbsde.solve(build(), seed=seed, rtol=0.05).estimate_mean(0.05)
            hits += found.status == "ok" and found.ci95[0] <= truth <= found.ci95[1]
            print(f"{name}, seed {seed}: {found}", flush=True)
        print(f"{name}: {hits} of {given.seeds} are ok and hold {truth:g}")
