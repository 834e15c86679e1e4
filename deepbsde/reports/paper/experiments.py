"""From the number of a figure to its files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from deepbsde.files import write_csv, write_text
from deepbsde.reports.drawing import save_figure
from deepbsde.reports.paper import exit_times, pathology, rarity
from deepbsde.reports.paper.data import Announce, Tables
from deepbsde.reports.paper.presets import TITLES, Preset


@dataclass(frozen=True)
class PaperExperiment:
    """Each function takes the field `size` of a `Preset`."""

    size: str
    measure: Callable[[Any, int, Announce], Tables]
    draw: Callable[[Tables, Any], Figure]
    summarise: Callable[[Tables, Any], str]


EXPERIMENTS = {
    1: PaperExperiment(
        "brownian", exit_times.measure_brownian, exit_times.draw, exit_times.summarise
    ),
    2: PaperExperiment("chain", exit_times.measure_chain, exit_times.draw, exit_times.summarise),
    3: PaperExperiment("pathology", pathology.measure, pathology.draw, pathology.summarise),
    4: PaperExperiment("rarity", rarity.measure, rarity.draw, rarity.summarise),
}


def reproduce(number: int, preset: Preset, seed: int, folder: Path, announce: Announce) -> str:
    """Write one figure with its data and summary, and return the summary.

    `summary.md` gathers every summary in the folder, so that one figure can be made again alone.
    """
    experiment, stem = EXPERIMENTS[number], f"paper-{number}"
    size = getattr(preset, experiment.size)
    tables = experiment.measure(size, seed, announce)
    for ending, rows in tables.items():
        write_csv(folder / f"{stem}{ending}.csv", rows)
    save_figure(experiment.draw(tables, size), folder / f"{stem}.png")
    summary = f"## {number}. {TITLES[number]}\n\n{experiment.summarise(tables, size)}\n"
    write_text(folder / f"{stem}.md", summary)
    parts = (folder / f"paper-{each}.md" for each in TITLES)
    write_text(folder / "summary.md", "\n".join(p.read_text("utf-8") for p in parts if p.is_file()))
    return summary
