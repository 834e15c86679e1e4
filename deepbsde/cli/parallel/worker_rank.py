"""The life of a rank other than 0: it computes its share, and writes nothing."""

import sys
from dataclasses import replace

from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import check_job
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs.budget import Budget
from deepbsde.cli.runs.stages import compute
from deepbsde.errors import DeepBSDEError


def run_worker() -> None:
    with process_group.joined() as job:
        compute(check_job(replace(job, quiet=True)), Budget())


def _main() -> int:
    """Standard output goes to rank 0: first a sign of life, then the cause of a failure."""
    process_group.end_with_parent()
    print("ready", flush=True)
    try:
        with signals.catching():
            run_worker()
    except process_group.LostRankError:
        return 1
    except (DeepBSDEError, signals.Interrupted) as error:
        print(error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
