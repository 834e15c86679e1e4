"""What `make` does to .venv, with stand-ins for Python and pip."""

import os
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Its `make` runs the script, and returns the commands that this would have started."""
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv").mkdir()
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(ROOT / "scripts" / "install.py"))["main"].__globals__
    state, commands = SimpleNamespace(venv="3.11", torch="", system=("linux", "x86_64")), []

    def run(*command):
        commands.append(" ".join(command))
        for word in command:
            if word.startswith("torch=="):
                state.torch = word.removeprefix("torch==")

    def make(**variables):
        commands.clear()
        script.update(
            run=run,
            torch_version=lambda: state.torch,
            version_of=lambda python, _: state.venv if ".venv" in python else python[6:],
            os=SimpleNamespace(environ=variables, utime=os.utime),
            sys=SimpleNamespace(
                executable="python3.11", platform=state.system[0], exit=script["sys"].exit
            ),
            platform=SimpleNamespace(machine=lambda: state.system[1]),
        )
        script["main"]()
        return list(commands)

    state.make = make
    return state


def change_the_pin(version):
    Path("constraints.txt").write_text(f"torch=={version}\n")
    os.utime(".venv/.installed", (0, 0))


def test_the_tested_torch_goes_first_and_only_once(machine):
    first, rest = machine.make()
    assert first.endswith("constraints.txt torch==2.13.0") and "constraints.txt --editable" in rest
    assert not machine.make()
    change_the_pin("2.14.0")
    assert machine.make()[0].endswith("torch==2.14.0")


@pytest.mark.parametrize(
    ("present", "chosen"), [("3.9", ""), ("3.14", ""), ("", ""), ("3.11", "python3.12")]
)
def test_a_venv_of_the_wrong_python_is_made_anew(present, chosen, machine):
    machine.venv = present
    assert machine.make(PYTHON=chosen)[0] == f"{chosen or 'python3.11'} -m venv --clear .venv"


def test_a_wrong_python_is_refused(machine):
    with pytest.raises(SystemExit, match=r"is Python 3\.9, and deepbsde needs 3\.11 to 3\.13"):
        machine.make(PYTHON="python3.9")


def test_a_torch_of_ones_own_is_installed_and_kept(machine):
    machine.make()
    removal, own, rest = machine.make(TORCH="torch==2.9.1+cu128 --find-links wheels")
    assert "uninstall" in removal and own.endswith("--find-links wheels")
    assert "--constraint" not in own + rest
    change_the_pin("2.14.0")
    machine.make()
    assert machine.torch == "2.9.1+cu128"


def test_an_intel_mac_is_told_why(machine):
    machine.system = ("darwin", "x86_64")
    with pytest.raises(SystemExit, match="Intel Macs"):
        machine.make()
