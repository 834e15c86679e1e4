"""Run the paper's experiments: the same as `deepbsde reproduce`."""

import sys

from deepbsde.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]], script=sys.argv[0]))
