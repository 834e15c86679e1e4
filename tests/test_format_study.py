"""A seeded part of the study of the whole format. `python -m studies format` is the study."""

import pytest

from studies.random_draws import answering
from studies.whole_format import study


def test_a_draw_depends_on_its_number_and_seed():
    assert study.draw(5) == study.draw(5) != study.draw(5, seed=1)


@pytest.mark.parametrize("family", ["interval", "patch", "dates"])
def test_a_key_can_be_left_out(family):
    def keys(without):
        texts = "".join(study.draw(k, 0, without, family).text for k in range(8))
        return {key for key in ("diffusivity", "discount") if key in texts}

    assert keys(())
    assert not keys(("diffusivity", "discount"))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(8))
def test_a_random_problem_is_answered_soundly(number):
    # A busy machine may leave the interval wider than asked, so only the study counts the ok's.
    draw = study.draw(number)
    trial = answering.attempt(draw, seed=number)
    assert trial.status in ("ok", "budget"), str(trial)
    assert not trial.misleads, str(trial)
