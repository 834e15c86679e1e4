"""From the `trainer` settings to a Lightning trainer."""

import inspect
import re
import sys
from datetime import timedelta
from typing import Any

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import profilers
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from deepbsde.cli.config.job import Job
from deepbsde.cli.config.overrides import suggestion
from deepbsde.cli.console import Display
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs.checkpoints import AtomicFiles, Checkpoints, TimeLimit
from deepbsde.errors import InputError, require_choice, require_integer, require_number
from deepbsde.training.trainer import Deadline, Narrator, make_trainer

# The run or the network sets these itself, or they would break the schedule's count of steps.
_RESERVED = {
    *("callbacks", "plugins", "default_root_dir", "barebones", "fast_dev_run", "precision"),
    *("accumulate_grad_batches", "overfit_batches", "min_steps", "min_epochs"),
}
_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true")
# Switches that are read here, in place of Lightning's own bar, checkpoints and logger.
_SWITCHES = ("enable_progress_bar", "enable_checkpointing", "logger")
# These steer loops and logging that the learner does without.
_IDLE = {
    *("limit_val_batches", "limit_test_batches", "limit_predict_batches", "val_check_interval"),
    *("check_val_every_n_epoch", "num_sanity_val_steps", "log_every_n_steps"),
}
_PROFILERS: dict[str, Any] = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}
_ARGUMENTS = inspect.signature(lightning.Trainer.__init__).parameters


def check_options(options: dict[str, Any]) -> None:
    """Refuse what Lightning would refuse, before any rank or path has started."""
    for key, value in options.items():
        if key in _RESERVED:
            raise InputError(f"trainer.{key} is not supported: the run manages that itself")
        if key not in _ARGUMENTS or key == "self":
            hint = suggestion(f"trainer.{key}", (f"trainer.{name}" for name in _ARGUMENTS))
            raise InputError(f"trainer.{key} is not an argument of Lightning's Trainer.{hint}")
        is_switch = key in _SWITCHES or isinstance(_ARGUMENTS[key].default, bool)
        if is_switch and not isinstance(value, bool):
            raise InputError(f"trainer.{key} must be true or false, got {value!r}")
        if isinstance(value, str) and not re.search("str|Literal", str(_ARGUMENTS[key].annotation)):
            raise InputError(f"trainer.{key} cannot be text, got {value!r}")
        if key in ("max_steps", "max_epochs") and value != -1:
            options[key] = require_integer(f"trainer.{key}", value, at_least=1)
    require_choice("trainer.strategy", options["strategy"], _STRATEGIES)
    if options.get("profiler") is not None:
        require_choice("trainer.profiler", str(options["profiler"]).lower(), _PROFILERS)
    if options.get("limit_train_batches") is not None:
        require_number("trainer.limit_train_batches", options["limit_train_batches"], above=0)
    for key, value in _passed_on(options).items():
        if key in ("devices", "num_nodes", "strategy"):
            continue
        # One option at a time, since Lightning's messages do not always name the culprit.
        context = {"gradient_clip_val": 1.0} if key == "gradient_clip_algorithm" else {}
        try:
            make_trainer(**context, **{key: value})
        except (
            MisconfigurationException,
            ValueError,
            TypeError,
            RuntimeError,
            ImportError,
        ) as error:
            raise InputError(f"trainer.{key}={options[key]} cannot be used: {error}") from None


def time_allowed(options: dict[str, Any]) -> float | None:
    """`max_time` in seconds."""
    return TimeLimit(_passed_on(options)["max_time"]).time_remaining()


def _passed_on(options: dict[str, Any]) -> dict[str, Any]:
    passed = {key: value for key, value in options.items() if key not in _SWITCHES}
    if isinstance(passed["max_time"], int | float):
        seconds = require_number("trainer.max_time", passed["max_time"], above=0)
        passed["max_time"] = timedelta(seconds=min(seconds, 1e9))
    return passed


def build_trainer(job: Job, display: Display, seconds: float | None = None) -> lightning.Trainer:
    options = job.settings["trainer"]
    passed, several = _passed_on(options), process_group.size(options) > 1
    if not several or passed["strategy"] == "auto":
        passed["strategy"] = "ddp" if several else "auto"
    for key in sorted(_IDLE & passed.keys()):
        del passed[key]
        if process_group.is_first():
            print(
                f"Warning: trainer.{key} has no effect: the schedule decides when to validate "
                "and to log, and there is no test loop.",
                file=sys.stderr,
            )
    callbacks = [Checkpoints(job), _Bar(display), Narrator(display.say, not display.has_bar)]
    if seconds is not None:
        callbacks.append(Deadline(seconds))
    if options["enable_checkpointing"]:
        # Even with no limit, since a resumed run may get one.
        callbacks.append(TimeLimit(passed.pop("max_time")))
    if (name := passed.pop("profiler", None)) and process_group.is_first():
        passed["profiler"] = _PROFILERS[name.lower()](dirpath=job.folder, filename="profiler")
    # The ranks exist already. Naming the environment keeps Lightning from looking for Slurm's.
    cluster = TorchElasticEnvironment() if several else LightningEnvironment()
    logged = options["logger"] and process_group.is_first()
    return make_trainer(
        **passed,
        default_root_dir=job.folder,
        plugins=[cluster, AtomicFiles()],
        callbacks=callbacks,
        logger=logged and TensorBoardLogger(job.folder, "", "", default_hp_metric=False),
    )


def show_profiler_report(job: Job, display: Display) -> None:
    if job.settings["trainer"].get("profiler"):
        for report in job.folder.glob("fit-profiler*.txt"):
            display.say(report.read_text("utf-8"))


class _Bar(lightning.Callback):
    """Shows the way to the end of the schedule's current cycle."""

    def __init__(self, display: Display) -> None:
        self.display = display

    def on_train_batch_start(self, trainer: lightning.Trainer, learner: Any, *_: Any) -> None:
        if self.display.has_bar:
            schedule, step = learner.schedule, trainer.global_step
            stage = f"training, cycle {schedule.cycles + 1}"
            self.display.advance(stage, step, schedule.end, learner.note)
