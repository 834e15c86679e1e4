"""The two versions that are compared: this checkout, and the release."""

import os
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import ROOT

RELEASE_COMMIT = "1312ae9"


@dataclass(frozen=True)
class Version:
    """A tree of source, with folders of its own for compiled code and for runs."""

    name: str
    root: Path
    cache: Path
    runs: Path
    benchmarks_in: Path = ROOT

    def with_own_benchmarks(self) -> "Version":
        """The release with the benchmarks that it came with, which know its internals."""
        return replace(self, benchmarks_in=self.root / "scripts")

    def environment(self) -> dict[str, str]:
        """Under this, Python imports this version's package, and the benchmarks."""
        path = [str(self.root), str(self.benchmarks_in), os.environ.get("PYTHONPATH")]
        return os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, path)),
            "PYTHONDONTWRITEBYTECODE": "",
            "XDG_CACHE_HOME": str(self.cache),
        }

    def cached_files(self) -> int:
        return sum(path.is_file() for path in self.cache.rglob("*"))


def _version(name: str, root: Path, folder: Path) -> Version:
    return Version(name, root, folder / name / "cache", folder / name / "runs")


def checkout(folder: Path) -> Version:
    return _version("current", ROOT, folder)


def unpacked_release(folder: Path) -> Version:
    """The release, which is unpacked into `folder` unless it is there already."""
    root = folder / "release" / RELEASE_COMMIT
    if not root.exists():
        command = ["git", "-C", str(ROOT), "archive", RELEASE_COMMIT]
        archive = subprocess.run(command, capture_output=True)
        if archive.returncode:
            raise SystemExit(
                f"The release needs a git clone that has commit {RELEASE_COMMIT}, or else use "
                f"--no-release. git said: {archive.stderr.decode().strip()}"
            )
        draft = root.with_suffix(".partial")
        draft.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", str(draft)], input=archive.stdout, check=True)
        draft.rename(root)
    return _version("release", root, folder)
