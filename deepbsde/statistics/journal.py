"""The state of an evaluation between its rounds, from which it goes on after a kill.

The pilot and the tuning are repeated, since a seed fixes them. What the rounds have gathered is
read back, so the numbers are those of an evaluation that ran through.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch


class Journal:
    """Hands its content to `write` every `seconds`. `content` is what it handed over last."""

    def __init__(
        self,
        content: dict[str, Any],
        write: Callable[[dict[str, Any]], None],
        seconds: float,
    ) -> None:
        self.content, self._write, self._seconds = content, write, seconds
        self._written = time.monotonic()

    def note(self, name: str, sampler: Any) -> None:
        """Record a sampler that is between two rounds."""
        self.record(
            name,
            {
                "place": (sampler.rung, sampler.count, sampler.began, sampler.clock.elapsed()),
                "is_even": sampler.refinement.base.is_even,
                "tallies": {rung: _tally_state(t) for rung, t in sampler.tallies.items()},
            },
        )

    def record(self, name: str, state: dict[str, Any]) -> None:
        self.content[name] = state
        if time.monotonic() - self._written >= self._seconds:
            self.flush()

    def flush(self) -> None:
        self._write(self.content)
        self._written = time.monotonic()

    def restore(self, name: str, sampler: Any) -> None:
        saved = self.content.get(name, {}).get("tallies", {})
        # What another release kept in another form is run again.
        if not saved or any({*sampler.tally(0).parts} - state.keys() for state in saved.values()):
            return
        sampler.rung, sampler.count, sampler.began, spent = self.content[name]["place"]
        sampler.clock.start -= spent
        sampler.refinement.base = replace(
            sampler.refinement.base, is_even=self.content[name]["is_even"]
        )
        for rung, state in self.content[name]["tallies"].items():
            tally = sampler.tally(rung)
            load(tally, state["own"])
            for part in tally.parts:
                load(getattr(tally, part), state[part])


def _tally_state(tally: Any) -> dict[str, Any]:
    return {"own": state_of(tally)} | {p: state_of(getattr(tally, p)) for p in tally.parts}


def state_of(holder: Any) -> dict[str, Any]:
    """The numbers and arrays among an object's attributes, in a form that loads without pickle."""
    return {
        name: torch.tensor(value) if isinstance(value, np.ndarray) else _plain(value)
        for name, value in vars(holder).items()
        if isinstance(value, np.ndarray | int | float)
    }


def _plain(number: float) -> float:
    return number.item() if isinstance(number, np.generic) else number


def load(holder: Any, state: dict[str, Any]) -> None:
    for name, value in state.items():
        setattr(holder, name, value.numpy().copy() if isinstance(value, torch.Tensor) else value)
