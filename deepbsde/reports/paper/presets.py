"""How large the experiments are. This module loads without torch, for `--help`."""

from dataclasses import dataclass

TITLES = {
    1: "Brownian motion: exact, perturbed and learned control variates",
    2: "The Ornstein–Uhlenbeck chain: the driftless and the learned control variate",
    3: "Controls that lengthen paths, and one that shortens them",
    4: "The relative error of a rare exit probability",
}


@dataclass(frozen=True)
class ExitTimes:
    """Mean exit times from a ball, by `runs` (M) estimates of `paths` (N) Euler paths each.

    Z is read again after the time `hold`. Each start has the length of one of `radii`, and all
    its coordinates are equal.
    """

    radii: tuple[float, ...]
    dt: float
    hold: float
    runs: int
    training_steps: int
    paths: int = 10


@dataclass(frozen=True)
class Pathology:
    """`paths` under each control. The one that never exits is given up at `patience`."""

    paths: int
    patience: float
    training_steps: int
    shifts: tuple[float, ...] = (1.0, 0.25)
    alpha: float = 5.0


@dataclass(frozen=True)
class Rarity:
    """One network for each of `noises` (eps), and the paths of either method."""

    noises: tuple[float, ...]
    training_steps: int
    controlled_paths: int
    plain_paths: int


@dataclass(frozen=True)
class Preset:
    brownian: ExitTimes
    chain: ExitTimes
    pathology: Pathology
    rarity: Rarity


PRESETS = {
    "paper": Preset(
        ExitTimes((0, 2, 4, 6, 8, 9), dt=1e-4, hold=0.01, runs=100, training_steps=1500),
        ExitTimes((0, 5, 9), dt=1e-3, hold=0.5, runs=100, training_steps=3500),
        Pathology(paths=1000, patience=20.0, training_steps=1000),
        Rarity((0.2, 0.1, 0.05, 0.03), 1500, controlled_paths=8192, plain_paths=1_000_000),
    ),
    "quick": Preset(
        ExitTimes((0, 2, 4, 6, 8, 9), dt=1e-3, hold=0.01, runs=20, training_steps=500),
        ExitTimes((0, 5, 9), dt=1e-2, hold=0.5, runs=20, training_steps=1500),
        Pathology(paths=300, patience=10.0, training_steps=400),
        Rarity((0.1, 0.03), 1500, controlled_paths=2048, plain_paths=100_000),
    ),
}
