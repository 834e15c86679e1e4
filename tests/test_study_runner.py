"""The studies' own judging: it must notice wrong answers, crashes, refusals and hangs."""

import json
from dataclasses import replace

import pytest

from studies import ROOT, cases
from studies.random_draws import answering, trials, workers
from studies.random_draws.draw import Draw, Question

INTERVAL = "variables: [x]\nsigma: 1\nrunning_cost: 1\nstop: abs(x) >= 1\nx0: 0\n"
DRAW = Draw("interval", INTERVAL, Question(0.05, 8, is_timed=True), truth=1.0)
ENTRIES = json.loads((ROOT / "cases/expected.json").read_bytes())


def trial(status="ok", value=1.0, seconds=1.0):
    return trials.Trial(DRAW, status, seconds, value, (value - 0.02, value + 0.02))


def test_the_standard_refuses_wrong_slow_and_missing_answers():
    def passes(*last):
        return trials.meets_standard([*[trial()] * 9, *last], 0.9)

    assert passes(trial(value=1.03))
    assert passes(trial("unreliable", 2.0))
    assert passes(trials.Trial(DRAW, trials.REFUSED, 0.0))
    assert not passes(trial("budget", 1.05))
    assert not passes(trial("budget"), trial(seconds=9.0))
    assert not passes(trials.Trial(DRAW, trials.CRASH, 0.0))
    assert not passes(trials.Trial(DRAW, trials.HUNG, 0.0))


def test_the_summary_names_the_wrong_draws():
    summary = trials.summary({3: trial(), 4: trial(value=1.03), 5: trial(value=0.9)})
    assert "half-widths: 1 (draws 5)" in summary
    assert "hold the truth: 1 of 3" in summary


def test_a_refusal_and_a_crash_are_told_apart():
    assert answering.attempt(replace(DRAW, text="variables: [x]"), 0).status == trials.REFUSED
    assert answering.attempt(replace(DRAW, text="1/0", is_python=True), 0).status == trials.CRASH


@pytest.mark.slow
def test_a_study_goes_on_after_a_hang_and_a_dead_process(monkeypatch):
    monkeypatch.setattr(Question, "cutoff", property(lambda question: question.seconds))
    draws = [
        Draw("hangs", "import time; time.sleep(600)", Question(0.05, 1), 1.0, is_python=True),
        Draw("dies", "import os; os._exit(3)", Question(0.05, 60), 1.0, is_python=True),
        replace(DRAW, question=Question(0.05, 60)),
    ]
    found = dict(workers.solved(draws.__getitem__, range(3), jobs=2))
    assert [found[k].status for k in range(3)] == [trials.HUNG, trials.CRASH, "ok"]


def test_every_case_has_its_file_and_its_source():
    for entry in ENTRIES:
        key, _, value = entry["overrides"].split()[0].partition("=")
        assert entry["source"]
        assert key == "problem" or (ROOT / value).is_file()


def test_a_case_reads_the_estimate_that_it_is_about():
    def read(overrides, result, **more):
        case = cases.read_case({"overrides": overrides, "value": 1} | more, ROOT)
        return case, cases.estimate_in({"mean": {"value": 1}} | result, case)

    result = {"free_energy": {"value": 2}, "plan": {"strategy": "plain"}}
    assert read("alpha=30", result)[1] == {"value": 2, "strategy": "plain"}
    assert read("alpha=0", result)[1]["value"] == 1
    for slope in ({"value": 3}, [{"value": 3}]):
        case, found = read("", {"sensitivities": {"x0": slope}}, sensitivity="x0")
        assert found["value"] == 3
        assert case.overrides == ["evaluate.sensitivities=[x0]"]
    assert not cases.judge(*read("", {}, sensitivity="x0"), seconds=0)[1]
