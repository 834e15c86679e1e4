"""Run the paper's experiments: the same as `deepbsde reproduce`."""

import sys

from deepbsde.cli.main import run_process

if __name__ == "__main__":
    run_process(["reproduce", *sys.argv[1:]], script=sys.argv[0])
