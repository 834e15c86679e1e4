"""Evaluate a trained run, or a problem without a network: the same as `deepbsde evaluate`."""

import sys

from deepbsde.cli.main import run_process

if __name__ == "__main__":
    run_process(["evaluate", *sys.argv[1:]], script=sys.argv[0])
