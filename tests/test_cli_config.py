"""The configuration, `--help`, and what bad input is told."""

import dataclasses
import subprocess
import sys

import pytest
from command_line import ROOT
from hydra.types import RunMode
from omegaconf import OmegaConf

import deepbsde
from deepbsde.cli.config.checked_job import check_job
from deepbsde.cli.config.job import flattened, make_job
from deepbsde.cli.config.overrides import translate
from deepbsde.cli.launch import hydra_app
from deepbsde.cli.main import main
from deepbsde.cli.usage import CONFIG
from deepbsde.problems.catalogue import BUILT_IN

ELLIPSE = f"problem_file={ROOT / 'problems' / 'rotating_ellipse.yaml'}"
CHOICES = sorted(f"{f.parent.name}={f.stem}" for f in (ROOT / "conf").glob("*/*.yaml"))


def compose(*arguments):
    with hydra_app("train") as app:
        return app.compose_config(CONFIG, translate(list(arguments), sweep=False), RunMode.RUN)


def checked(folder, *arguments):
    return check_job(make_job("train", "", compose(*arguments), [], folder, folder))


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_passes_the_checks(choice, tmp_path):
    assert checked(tmp_path, ELLIPSE if choice == "problem=file" else choice).training


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_problems_config_holds_its_defaults(name):
    written = OmegaConf.to_container(compose(f"problem={name}").problem)
    assert written == {"name": name, **dataclasses.asdict(BUILT_IN[name]())}


def test_the_defaults_are_the_librarys(tmp_path):
    made = checked(tmp_path)
    assert (made.training, made.evaluation) == (deepbsde.Training(), deepbsde.Evaluation())
    assert made.solution.simulation == deepbsde.Simulation()
    assert made.solution.problem.recipe["name"] == "brownian_ball"


def test_every_key_is_documented(tmp_path):
    page = (ROOT / "docs" / "commands.md").read_text()
    keys = flattened(checked(tmp_path).job.settings)
    assert not [key for key in keys if not key.startswith("problem") and f"`{key}`" not in page]


def test_numbers_as_people_write_them(tmp_path):
    made = checked(
        tmp_path, "evaluate.paths=1e5", "trainer.max_steps=2.5e3", "problem.dim=2", "problem.x0=.5"
    )
    assert (made.evaluation.paths, made.job.settings["trainer"]["max_steps"]) == (100_000, 2500)
    assert made.solution.problem.x0.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("key", ["problem.ω", "problem.parameters.ω", "+problem.ω"])
def test_a_files_parameters_need_no_plus_and_its_path_no_quotes(key, tmp_path):
    file = tmp_path / "Jo's problem (2), ü=1.yaml"
    file.write_text(
        "{variables: [x, y], parameters: {ω: 2}, sigma: ω, running_cost: 1, horizon: 1, x0: 0}"
    )
    problem = checked(
        tmp_path, f"problem_file={file}", f"{key}=3", "problem.x0=[1,2]"
    ).solution.problem
    assert (problem.sigma.tolist(), problem.x0.tolist()) == ([3, 3], [1, 2])


def test_runs_of_the_same_second_get_different_folders():
    first, second = (compose().hydra.run.dir for _ in range(2))
    assert first.rpartition("-")[2] != second.rpartition("-")[2]


def test_help_lists_the_problems_without_importing_torch():
    code = (
        "import sys; from deepbsde.cli.main import main; main(['--help']); "
        "main(['train', '--help']); assert 'torch' not in sys.modules"
    )
    text = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert all(text.count(f"  {name} ") == 2 for name in BUILT_IN)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train", "alpha=-1"], "alpha must be 0 or more"),
        (["train", "alpha=nan"], "alpha must be a finite number"),
        (["train", "alpha=big"], "alpha: Value 'big'"),
        (["train", "alpha=0,1"], "sweep with -m"),
        (["train", "alpha"], "key=value"),
        (["train", "alhpa=1"], "Did you mean alpha?"),
        (["train", "+alhpa=1"], "Did you mean alpha?"),
        (["train", "rtol=0.1"], "Did you mean evaluate.rtol?"),
        (["train", "--alpha=1"], "key=value"),
        (["train", "seed=1.5"], "seed: "),
        (["train", "problem.eps=0"], "problem.eps must be greater than 0"),
        (["train", "problem.x0=[1,2]"], "problem.x0"),
        (["train", "problem.x0=[1,"], "problem.x0=[1, cannot be read"),
        (["train", "problem.radus=2"], "Did you mean radius?"),
        (["train", "problem=ou_bal"], "Did you mean ou_ball?"),
        (["train", "problem=file"], "problem_file="),
        (["train", "problem_file=no such.yaml"], "cannot read the problem file"),
        (["train", ELLIPSE, "problem=ou_ball"], "keep one"),
        (["train", ELLIPSE, "problem.omgea=1"], "omega"),
        (["train", "loss=square"], "segment, terminal"),
        (["train", "training.width=0"], "training.width"),
        (["train", "evaluate.paths=0.5"], "evaluate.paths"),
        (["train", "profile.start=1"], "profile.end"),
        (["train", "trainer.max_step=5"], "Did you mean trainer.max_steps?"),
        (["train", "trainer.max_steps=many"], "trainer.max_steps"),
        (["train", "trainer.max_time=soon"], "trainer.max_time"),
        (["train", "trainer.accelerator=abacus"], "trainer.accelerator"),
        (["train", "trainer.strategy=ddp_spawn"], "trainer.strategy"),
        (["train", "trainer.precision=64"], "trainer.precision"),
        (["train", "trainer.log_every_n_steps=often"], "trainer.log_every_n_steps"),
        (["train", "trainer.limit_train_batches=0"], "trainer.limit_train_batches"),
        (["train", "trainer.limit_train_batches=1.5"], "trainer.limit_train_batches"),
        (["train", "trainer.profiler=xla"], "simple, advanced, pytorch"),
        (["train", "+experiment=mine"], "--config-dir"),
        (["train", "~trainer.max_time"], "cannot be deleted"),
        (["train", "--config-name", "mine"], "no config mine"),
        (["train", "--config-path", "nowhere"], "--config-path nowhere"),
        (["train", "--resolve"], "--cfg"),
        (["train", "--cfg", "job", "--package", "nothing"], "--package nothing"),
        (["train", "--info", "config", "alpha=big"], "alpha: Value 'big'"),
        (["train", "--shell-completion"], "not supported"),
        (["train", "-m", "hydra/launcher=submitit_local", "hydra.launcher.nodes=2"], "nodes must"),
        (["train", "trainer.devices=0"], "trainer.devices"),
        (["train", "trainer.num_nodes=2"], "torchrun"),
        (["train", "resume=nowhere"], "no such folder"),
        (["train", "resume=."], "no checkpoint yet"),
        (["train", "run=."], "resume="),
        (["train", f"hydra.run.dir={ROOT / 'Makefile' / 'run'}"], "cannot write"),
        (["train", "-m", "alpha=0,1", "hydra/launcher=joblb"], "hydra/launcher=joblb"),
        (["evaluate", "run=nowhere"], "no such folder"),
        (["evaluate", "training.width=3"], "trains nothing"),
        (["trian"], "not a command"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(
    arguments, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not list(tmp_path.iterdir())
