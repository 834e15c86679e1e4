"""The share of a command's time that goes into outcomes, quantiles and the survival curve.

python -m studies outcome-cost evaluate problem=shell_committor evaluate.rtol=3e-3
"""

import sys
import time
from collections.abc import Callable
from typing import Any


def main() -> None:
    if sys.argv[1:] in ([], ["--help"], ["-h"]):
        print(__doc__)
        return
    began, spent = time.perf_counter(), []
    from deepbsde.api import solution
    from deepbsde.cli.main import main as command
    from deepbsde.reports import time_panel
    from deepbsde.statistics.endings import Endings

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            start = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                spent.append(time.perf_counter() - start)

        return wrapper

    parts = (Endings, "add"), (solution, "summarise"), (solution, "slow_law")
    for owner, name in (*parts, (time_panel, "draw_survival")):
        setattr(owner, name, timed(getattr(owner, name)))
    if code := command(sys.argv[1:]):
        raise SystemExit(code)
    whole = time.perf_counter() - began
    print(f"\nThe law took {sum(spent):.2f} s of {whole:.1f} s: {sum(spent) / whole:.1%}")
