"""The life of a rank other than 0: it computes its share, and writes nothing."""

import sys
from dataclasses import replace

from deepbsde.cli import ranks, signals
from deepbsde.cli.plan import make_plan
from deepbsde.cli.stages import compute
from deepbsde.errors import DeepBSDEError


def follow() -> None:
    with ranks.group() as job:
        compute(make_plan(replace(job, quiet=True)))


def _main() -> int:
    """Standard output goes to rank 0: first a sign of life, then the cause of a failure."""
    ranks.end_with_parent()
    print("ready", flush=True)
    try:
        with signals.catching():
            follow()
    except ranks.LostRankError:
        return 1
    except (DeepBSDEError, signals.Interrupted) as error:
        print(error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
