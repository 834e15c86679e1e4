"""The mechanism of a long wait: its basins, the flow between them, and the routes to a stop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from deepbsde.reports.drawing import BLUE, GREY, SKY, STOP_GREY, floats, label, logarithmic, say
from deepbsde.reports.routes import net_flows, routes
from deepbsde.results import Basin

# A smaller share of the flow gets no arrow.
_LEAST_FLOW = 0.02
_MOST_ROUTES = 8
# The stops have no one place, so they stand at this share of the panel's width from an edge.
_STOP_BAND = 0.07


def draw_basins(axes: Axes, basins: Sequence[Basin]) -> None:
    """Each basin at its place, with an area that grows with its share of the time."""
    places, dwells = np.array([b.place for b in basins]), floats(b.dwell_time.value for b in basins)
    spreads, is_plane = np.ptp(places, axis=0), places.shape[1] > 1
    shown = np.sort(np.argsort(-spreads, kind="stable")[:2])
    points = np.column_stack([places[:, shown[0]], places[:, shown[1]] if is_plane else dwells])
    flows, shares = net_flows(basins), np.nan_to_num(floats(b.share for b in basins))
    sizes = 16 + 26 * np.sqrt(shares.clip(0, 1))

    axes.scatter(points[:, 0], points[:, 1], sizes**2, SKY, edgecolors=BLUE, zorder=3)
    for k, point in enumerate(points):
        axes.annotate(str(k + 1), point, ha="center", va="center", fontweight="bold", zorder=4)
        words = f"waits {dwells[k]:.3g}\n{shares[k]:.0%} of the time"
        below: dict[str, Any] = {"xytext": (0, -sizes[k] / 2 - 3), "textcoords": "offset points"}
        axes.annotate(words, point, ha="center", va="top", fontsize=8, color=GREY, **below)
    stop = _frame(axes, points, flows[:, -1], is_plane)
    for source, goal in zip(*np.nonzero(flows > _LEAST_FLOW), strict=True):
        is_stop = goal == len(basins)
        end = np.array([stop, points[source, 1]]) if is_stop else points[goal]
        gaps = sizes[source] / 2 + 2, 0 if is_stop else sizes[goal] / 2 + 2
        _draw_flow(axes, points[source], end, gaps, flows[source, goal])
    x, *y = (f"explored coordinate {k + 1}" for k in shown)
    label(axes, "Basins, and the net flow of paths", x, y[0] if y else "dwell time")


def _frame(axes: Axes, points: np.ndarray, exits: np.ndarray, is_plane: bool) -> float:
    """Set the limits, draw the stops on the side where paths leave, and say where they begin."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    room = 0.3 * np.where(high > low, high - low, np.abs(high) + 1)
    if is_plane:
        axes.set_ylim(low[1] - room[1], high[1] + room[1])
    else:
        axes.set_ylim(low[1] / 6, high[1] * 4)
        logarithmic(axes.yaxis)
    is_right = exits @ (points[:, 0] - (low[0] + high[0]) / 2) >= 0
    left, right = low[0] - room[0] * (1.5 - is_right), high[0] + room[0] * (0.5 + is_right)
    axes.set_xlim(left, right)
    edge, inward = (right, -1) if is_right else (left, 1)
    begin = float(edge + inward * _STOP_BAND * (right - left))
    axes.axvspan(begin, edge, color=STOP_GREY)
    across = axes.get_xaxis_transform()
    axes.text((begin + edge) / 2, 0.95, "stop", ha="center", va="top", transform=across)
    return begin


def _draw_flow(
    axes: Axes, start: np.ndarray, end: np.ndarray, gaps: tuple[float, float], share: float
) -> None:
    style = {"arrowstyle": "-|>", "color": BLUE, "lw": 0.6 + 2.4 * min(share, 1.0)}
    style |= {"shrinkA": gaps[0], "shrinkB": gaps[1], "mutation_scale": 14}
    arrow = axes.annotate("", tuple(end), tuple(start), arrowprops=style)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "bbox": box}
    # Until the arrow is drawn its middle is unknown, and a layout would make room for the guess.
    centred["in_layout"] = False
    axes.annotate(f"{share:.0%}", (0.5, 0.5), xycoords=arrow.arrow_patch, **centred)  # type: ignore[arg-type]


def draw_routes(axes: Axes, basins: Sequence[Basin]) -> None:
    found = routes(basins)[:_MOST_ROUTES]
    for row, route in enumerate(found):
        axes.barh(row, 100 * route.share, 0.3, color=BLUE)
        axes.text(1, row - 0.2, f"{route}: {route.share:.0%}", fontsize=9, va="bottom")
    if found:
        axes.set(xlim=(0, 100), ylim=(max(len(found), 4) - 0.5, -0.7), yticks=[])
    else:
        say(axes, "no path was seen to stop\nfrom these basins")
    label(axes, "Routes, without their loops", "% of the paths that wait in a basin")
