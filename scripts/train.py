"""Train, then evaluate: the same as `deepbsde train`."""

import sys

from deepbsde.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]], script=sys.argv[0]))
