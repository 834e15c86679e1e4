"""Training that diverges goes back, slows down, and at worst leaves a network that does no harm."""

import math
import signal
from pathlib import Path

import pytest
import torch
from command_line import SMALL, run, same_weights, signal_at
from known_answers import assert_agrees, interval

import deepbsde
from deepbsde import Training
from deepbsde.cli.main import main
from deepbsde.training import trainer
from deepbsde.training.losses import SegmentLoss
from deepbsde.training.recovery import Recovery

CASES = Path(__file__).parents[1] / "cases"


def spoil(patch, is_spoilt):
    """Make the loss NaN at the steps for which `is_spoilt` holds."""
    original = SegmentLoss.forward

    def forward(self, model, key, step):
        objective, square = original(self, model, key, step)
        return objective * (math.nan if is_spoilt(step) else 1.0), square

    patch.setattr(SegmentLoss, "forward", forward)


def test_a_rate_that_is_far_too_high_is_lowered(capsys):
    training = Training(learning_rate=1e6)
    solution = deepbsde.solve(interval(), training=training, max_steps=250, progress=True)
    assert "diverged at step 10" in capsys.readouterr().out
    assert solution.y0 == pytest.approx(1.0, rel=0.1)


def test_one_bad_batch_is_only_skipped(monkeypatch, capsys):
    spoil(monkeypatch, lambda step: step == 23)
    solution = deepbsde.solve(interval(), max_steps=40, progress=True)
    assert "diverged" not in capsys.readouterr().out
    assert math.isfinite(solution.y0)


def test_training_that_keeps_diverging_ends_with_its_best_weights(monkeypatch):
    spoil(monkeypatch, lambda step: step >= 120)
    with pytest.warns(UserWarning, match="no longer finite.*ends with its best weights"):
        solution = deepbsde.solve(interval(), max_steps=500)
    assert solution.y0 == pytest.approx(solution.history[0]["y0"], rel=1e-6)


def test_an_estimate_outlives_training_that_never_worked(monkeypatch):
    spoil(monkeypatch, lambda step: True)
    with pytest.warns(UserWarning, match="ends with an untrained network"):
        solution = deepbsde.solve(interval())
    assert_agrees(solution.estimate_mean(0.05), 1.0)


def test_training_resumes_exactly_after_a_setback(tmp_path, monkeypatch):
    keys = [*SMALL, "training.learning_rate=1e6", "trainer.max_steps=150"]
    run("train", tmp_path / "whole", *keys)
    with monkeypatch.context() as patch:
        signal_at(patch, 60, signal.SIGINT)
        assert main(["train", *keys, f"hydra.run.dir={tmp_path / 'parts'}"]) == 130
    assert main(["train", f"resume={tmp_path / 'parts'}"]) == 0
    assert same_weights(tmp_path / "whole", tmp_path / "parts")


def test_a_huge_error_is_divergence_only_if_it_does_not_fall():
    recovery, weights = Recovery(1e-2, {}), {"w": torch.ones(1)}
    for error in (1e8, 1e6):
        assert not recovery.is_wild(error, scale=1.0)
        recovery.note(error, weights, scale=1.0)
    assert recovery.is_wild(1e7, scale=1.0) and not recovery.weights


def test_a_deadline_shortens_the_cycle_and_lets_it_anneal(monkeypatch):
    class TenthOfASecondAStep:
        looks = 0

        def elapsed(self):
            self.looks += 1
            return self.looks / 10

    monkeypatch.setattr(trainer, "Clock", TenthOfASecondAStep)
    solution = deepbsde.solve(interval(), max_seconds=1e4, max_steps=60)
    assert solution.history[-1]["step"] == 60
    monkeypatch.setattr("deepbsde.api.solving.Deadline", lambda _: trainer.Deadline(20.0))
    solution = deepbsde.solve(interval(), max_seconds=20)
    assert solution.history[-1]["step"] == 150


@pytest.mark.slow
def test_a_steep_free_energy_is_learned():
    solution = deepbsde.solve(deepbsde.load_problem(CASES / "hjb_steep.yaml"), 20, max_steps=500)
    # By quadrature over the χ² law of |x|². The mean is 4.60.
    assert solution.y0 == pytest.approx(4.367139, rel=5e-3)
