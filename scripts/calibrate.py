"""Find the parameter that meets a target: the same as `deepbsde calibrate`."""

import sys

from deepbsde.cli.main import run_process

if __name__ == "__main__":
    run_process(["calibrate", *sys.argv[1:]], script=sys.argv[0])
