"""Evaluate a trained run, or a problem by plain Monte Carlo: the same as `deepbsde evaluate`."""

import sys

from deepbsde.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]], script=sys.argv[0]))
