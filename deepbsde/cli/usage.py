"""The text of `--help`."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONFIG = "config"
INFO_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")

COMMANDS = {
    "train": "Learn V and Z, then estimate the mean and the free energy.",
    "evaluate": "Evaluate a trained run again, or a problem without a network.",
    "calibrate": "Find the value of a parameter at which the answer meets a target.",
    "reproduce": "Run the paper's experiments.",
}

_COMMON_KEYS = """\
  alpha=0.1                 risk sensitivity; at 0 (the default) only the mean is estimated
  problem=NAME              a problem from the list above
  problem.KEY=VALUE         one of its keys, as problem.eps=0.1 or problem.x0=[0.5,0]
  problem_file=FILE         your own problem, as formulas in YAML
  evaluate.rtol=1e-3        the relative half-width of the 95% interval to reach
  evaluate.paths=1e5        a fixed sample size; rtol then sets only the time step
  evaluate.max_seconds=60   the time that the evaluation may take
  max_seconds=120           the time that the whole run may take
  seed=0
  engine=auto|fused|torch
  integrator=auto|euler|heun|exact
  dt=0.01                   the longest step; by default it comes from the problem
  hydra.run.dir=DIR         where to write, instead of a new folder in outputs/"""

_RUN_KEYS = """\
  evaluate.sensitivities=   [eps,x0], or all: also the derivatives in these parameters
  evaluate.samples=1000     also write this many single paths into samples.csv
  profile.end=POINT         also estimate along the line from x0 to POINT
  trainer.devices=2         split the work over two ranks"""

_OWN_KEYS = {
    "train": f"""\
{_RUN_KEYS}
  loss=segment|terminal
  training.KEY=VALUE        the network and its optimiser, as training.width=64
  trainer.KEY=VALUE         an argument of Lightning's Trainer, as trainer.max_steps=1000
  resume=DIR                go on with a run that was stopped""",
    "evaluate": f"""\
{_RUN_KEYS}
  run=DIR                   the trained run; without it, no network is used
  resume=DIR                go on with an evaluation that was stopped""",
    "calibrate": """\
  calibrate.parameter=eps   the number to vary, from its value in the problem on; also as k[3]
  calibrate.target=1e9      the mean to reach, or with alpha > 0 the free energy
  training.KEY=VALUE        train a network with this setting, even where none is needed""",
}

_OPTIONS = """\
  -m, --multirun            sweep over lists of values, as -m alpha=0,0.1,1
  -c, --cfg job             print every key with its value, and stop
  --resolve, --package KEY  with --cfg: fill in interpolations; print only this part
  -i, --info [TOPIC]        print where Hydra finds its configs and plugins, and stop
  -cd, --config-dir DIR     look for configs in DIR too, as for +experiment=NAME
  -cp, --config-path DIR    look in DIR first
  -cn, --config-name NAME   start from NAME.yaml instead of config.yaml"""


def overview() -> str:
    commands = "\n".join(f"  {name:<26}{text}" for name, text in COMMANDS.items())
    return (
        f"Usage: deepbsde COMMAND [key=value ...]\n\nCommands:\n{commands}\n\n"
        f"Problems:\n{_problems()}\n\nMain keys:\n{_COMMON_KEYS}\n{_RUN_KEYS}\n\n"
        "`deepbsde COMMAND --help` says more."
    )


def command_help(command: str, program: str) -> str:
    sweeps = command != "calibrate"
    options = _OPTIONS if sweeps else _OPTIONS.partition("\n")[2]
    return (
        f"Usage: {program} {'[-m] ' * sweeps}[key=value ...]\n\n{COMMANDS[command]}\n\n"
        f"Problems:\n{_problems()}\n\nMain keys:\n{_COMMON_KEYS}\n{_OWN_KEYS[command]}\n\n"
        f"Options:\n{options}"
    )


def _problems() -> str:
    """Each built-in problem, with the comment that opens its config."""
    files = sorted(file for file in (CONF / "problem").glob("*.yaml") if file.stem != "file")
    titles = (file.read_text("utf-8").partition("\n")[0].lstrip("# ") for file in files)
    return "\n".join(f"  {file.stem:<26}{title}" for file, title in zip(files, titles, strict=True))
