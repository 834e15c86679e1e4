"""The routes through basins, and how they and a driver's estimate are shown."""

import io

import numpy as np
import pytest
from rich.console import Console
from test_reports_figures import sound, words

import deepbsde
from deepbsde.reports.figures import basins_figure
from deepbsde.reports.routes import routes
from deepbsde.reports.tables import result_table
from deepbsde.results import Basin, Result

# From the first basin 3 in 4 paths go by the second. Those in the third often fall back.
RATES = np.array([[0, 3, 2, 0], [0, 0, 0, 1], [1, 0, 0, 1]], float)


def basins(coordinates=2):
    leaving = RATES.sum(axis=1)
    times = np.linalg.solve((np.diag(leaving) - RATES[:, :3]).T, [1, 0, 0])
    places = np.array([[0.0, 0.0], [1.0, 1.0], [1.5, -1.0]])[:, :coordinates].tolist()
    return [
        Basin(place, place, time / times.sum(), sound(1 / rate), list(row[:3]), row[3])
        for place, time, rate, row in zip(places, times, leaving, RATES, strict=True)
    ]


def printed(result, problem):
    console = Console(file=(text := io.StringIO()), width=80)
    console.print(result_table(result, problem))
    return text.getvalue()


def test_routes_leave_out_the_falling_back():
    found = routes(basins())
    assert [route.basins for route in found] == [(0, 1), (0, 2)]
    assert [route.share for route in found] == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("coordinates", [1, 2])
def test_the_figure_shows_the_routes(coordinates):
    text = words(basins_figure(basins(coordinates)))
    assert "1 → 2 → stop: 75%" in text and "waits 0.2" in text


def test_the_console_lists_dwell_times_and_rates():
    result = Result(0.0, None, sound(1.0), None, [sound(1.0)], basins=basins())
    text = printed(result, deepbsde.built_in("ou_ball", dim=2))
    for expected in ("0.2 ± 0.02", "to 2: 3", "to a stop: 1", "1 → 3 → stop: 25%"):
        assert expected in text


def test_a_drivers_estimate_stands_beside_its_remainder_and_y0():
    mean = sound(2.0, "newton", bias=0.012, remainder=0.034)
    text = printed(Result(0.0, 1.9, mean, None, [mean]), deepbsde.built_in("allen_cahn"))
    assert any("0.012" in row and "0.034" in row for row in text.splitlines())
    assert "Y0 is 1.9, 5% from the estimate" in text
