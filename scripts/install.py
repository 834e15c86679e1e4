"""Make .venv ready, for `make`. It reads PYTHON and TORCH from the environment.

Any Python 3 from 3.7 on can run this, so that a wrong one is told what is needed.
"""

from __future__ import annotations

import os
import platform
import re
import shlex
import subprocess
import sys
from pathlib import Path

VENV = Path(".venv")
VENV_PYTHON = str(VENV / "bin" / "python")
# Holds the version of torch that was installed by default, to tell it from one of the user's own.
STAMP = VENV / ".installed"
INPUTS = (Path("pyproject.toml"), Path("constraints.txt"))


def ask(python: str, code: str) -> str:
    """What `code` prints under `python`, or nothing if either fails."""
    try:
        done = subprocess.run([python, "-c", code], capture_output=True, text=True)
    except OSError:
        return ""
    return done.stdout.strip() if done.returncode == 0 else ""


def version_of(python: str, needs: str) -> str:
    return ask(python, f"import sys, {needs}; print('%d.%d' % sys.version_info[:2])")


def supported_versions() -> list[str]:
    text = INPUTS[0].read_text("utf-8")
    ((low, high),) = re.findall(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', text)
    return [f"3.{minor}" for minor in range(int(low), int(high))]


def prepare_venv(chosen: str) -> None:
    """Keep .venv only if it works, and has a supported Python: the chosen one, if any."""
    supported, present = supported_versions(), version_of(VENV_PYTHON, "pip")
    if present in supported and not chosen:
        return
    python = chosen or sys.executable
    version = version_of(python, "venv")
    if version not in supported:
        found = f"is Python {version}" if version else "does not run"
        sys.exit(
            f"Error: {python} {found}, and deepbsde needs {supported[0]} to {supported[-1]}. "
            f"Name another, as in: make PYTHON=python{supported[0]}"
        )
    if version != present:
        print(f"Making {VENV} with Python {version}", flush=True)
        run(python, "-m", "venv", "--clear", str(VENV))


def run(*command: str) -> None:
    if subprocess.run(command).returncode:
        sys.exit(f"Error: this failed: {' '.join(map(shlex.quote, command))}")


def pip(action: str, *arguments: str) -> None:
    run(VENV_PYTHON, "-m", "pip", action, "--quiet", "--disable-pip-version-check", *arguments)


def torch_version() -> str:
    return ask(VENV_PYTHON, "from importlib import metadata; print(metadata.version('torch'))")


def install(own_torch: str) -> None:
    """Torch goes first, so that no other package picks a build of it."""
    (tested,) = re.findall(r"^torch==(\S+)", INPUTS[1].read_text("utf-8"), re.MULTILINE)
    constrained = ["--constraint", str(INPUTS[1])]
    default = STAMP.read_text() if STAMP.exists() else ""
    if STAMP.exists():
        os.utime(STAMP, (0, 0))  # Out of date until all has gone well.
    if own_torch:
        # pip would count the CPU build of a version as meeting a request for its CUDA build.
        if torch_version():
            pip("uninstall", "--yes", "torch")
        pip("install", *shlex.split(own_torch))
        default = ""
    elif torch_version() in ("", default):
        if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
            sys.exit(
                "Error: PyTorch has published no build for Intel Macs since 2.2, which is too old. "
                "See Installing in docs/commands.md."
            )
        pip("install", *constrained, f"torch=={tested}")
        default = torch_version()
    # Another version of torch may need other versions of its own dependencies.
    if torch_version().partition("+")[0] != tested:
        constrained = []
    pip("install", *constrained, "--editable", ".[dev,joblib,submitit]")
    STAMP.write_text(default)


def main() -> None:
    prepare_venv(os.environ.get("PYTHON", ""))
    own_torch, changed = os.environ.get("TORCH", ""), max(path.stat().st_mtime for path in INPUTS)
    if own_torch or not STAMP.exists() or STAMP.stat().st_mtime < changed:
        install(own_torch)


if __name__ == "__main__":
    main()
