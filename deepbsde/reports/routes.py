"""The routes by which paths pass through the basins to a stop, from the rates between them.

This is the pathway decomposition of transition path theory (Metzner, Schütte and
Vanden-Eijnden, 2009). Going to and fro cancels in the net flow, so a route has no loops.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepbsde.results import Basin

# A route with a smaller share is not listed.
_LEAST_SHARE = 0.005


class Route(NamedTuple):
    """The `basins` in which paths wait in turn before they stop, as places in the result's list."""

    basins: tuple[int, ...]
    share: float

    def __str__(self) -> str:
        names = [str(k + 1) for k in self.basins]
        names = names if len(names) <= 8 else [*names[:4], "…", *names[-3:]]
        return " → ".join([*names, "stop"])


def net_flows(basins: Sequence[Basin]) -> np.ndarray:
    """From each basin to each other and, in a last column, to the stops, which get 1 in all."""
    # A stored result has null for whatever was not finite.
    rates = np.nan_to_num(np.array([[*b.rates, b.stop_rate] for b in basins], dtype=float))
    flows = np.nan_to_num(np.array([b.share for b in basins], dtype=float))[:, None] * rates
    flows[:, :-1] = (flows[:, :-1] - flows[:, :-1].T).clip(min=0)
    return flows / (flows[:, -1].sum() or 1.0)


def routes(basins: Sequence[Basin]) -> list[Route]:
    """The widest route, then the widest of the flow that is left, and so on."""
    flows, found = net_flows(basins), []
    arrivals = (flows.sum(axis=1) - flows[:, :-1].sum(axis=0)).clip(min=0)
    while (route := _widest(arrivals, flows)).share > _LEAST_SHARE:
        arrivals[route.basins[0]] -= route.share
        flows[route.basins, [*route.basins[1:], -1]] -= route.share
        found.append(route)
    return found


def _widest(arrivals: np.ndarray, flows: np.ndarray) -> Route:
    """Dijkstra's search, in which a route is as good as its narrowest link."""
    waiting = {k: Route((k,), float(share)) for k, share in enumerate(arrivals)}
    finished = []
    while waiting:
        here = max(waiting, key=lambda k: waiting[k].share)
        passed, share = waiting.pop(here)
        finished.append(Route(passed, min(share, float(flows[here, -1]))))
        for k, known in waiting.items():
            if (onward := min(share, float(flows[here, k]))) > known.share:
                waiting[k] = Route((*passed, k), onward)
    return max(finished, key=lambda route: route.share)
