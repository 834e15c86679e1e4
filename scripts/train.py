"""Train, then evaluate: the same as `deepbsde train`."""

import sys

from deepbsde.cli.main import run_process

if __name__ == "__main__":
    run_process(["train", *sys.argv[1:]], script=sys.argv[0])
