"""What the console says of a result."""

import pytest
from known_answers import interval
from rich.console import Console

from deepbsde import Estimate, Result
from deepbsde.reports import tables

LONG = Estimate("mean", "branching", "ok", 5.5e8, ci95=(5.4e8, 5.6e8))


def printed(best, *others):
    console = Console(width=80)
    with console.capture() as capture:
        console.print(tables.result_table(Result(0, None, best, None, [*others, best]), interval()))
    return capture.get()


@pytest.mark.parametrize("status", ["budget", "unreliable", "censored"])
def test_a_plain_row_beside_a_good_answer_is_no_failure(status):
    text = printed(LONG, Estimate("mean", "mc", status, 1234.0, ci95=(1e3, 2e3), advice="Do more."))
    assert "comparison" in text and status not in text and "Do more" not in text
    assert ("1234" in text) == (status == "budget")


def test_a_failure_with_no_good_answer_keeps_its_status_and_advice():
    failed = Estimate("mean", "mc", "censored", advice="Do more.")
    text = printed(Estimate("mean", "cv", "unreliable"), failed)
    assert "censored" in text and "Do more" in text and "comparison" not in text
    line = tables.answer_line(Result(0, None, failed, None, [failed]), interval())
    assert line == "Mean stopping time: no value, censored"
