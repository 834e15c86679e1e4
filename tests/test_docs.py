"""The tutorials run as they are written, and the pages' links lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_python_tutorial_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("python.md", "python")), {"__name__": "tutorial"})
    estimates = re.findall(r"paths, (\w+)\)", capsys.readouterr().out)
    assert estimates == ["ok"] * 6


def test_the_python_example_of_the_readme_runs(capsys):
    exec(blocks("../README.md", "python")[0], {"__name__": "readme"})
    name, value, *_, status = capsys.readouterr().out.splitlines()[1].split()
    # The chance of ruin, by the reflection principle.
    assert (name, float(value), status) == ("mean", pytest.approx(0.07332, rel=0.04), "ok")


@pytest.mark.slow
def test_the_file_tutorial_runs(tmp_path):
    (tmp_path / "tilted.yaml").write_text(blocks("tutorial.md", "yaml")[0])
    for line in blocks("tutorial.md", "sh"):
        _, command, *arguments = shlex.split(line)
        script = ROOT / "scripts" / f"{command}.py"
        subprocess.run([sys.executable, script, *arguments], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "tilted/result.json").read_text())["mean"]["status"] == "ok"
    written = {path.name for path in tmp_path.rglob("*")}
    assert {"summary.png", "profile.csv", "profile.png", "sweep.csv"} <= written


@pytest.mark.slow
@pytest.mark.parametrize("page", ["../README.md", "long-times.md"])
def test_a_page_gives_the_answer_that_it_shows(page, tmp_path):
    (line,) = re.findall("^deepbsde train .*", "".join(blocks(page, "sh")), re.MULTILINE)[:1]
    arguments = shlex.split(line, comments=True)[2:]
    (tmp_path / arguments[0].partition("=")[2]).write_text(blocks(page, "yaml")[0])
    command = [sys.executable, ROOT / "scripts/train.py", *arguments, "hydra.run.dir=run"]
    subprocess.run(command, cwd=tmp_path, check=True)
    mean = json.loads((tmp_path / "run/result.json").read_text())["mean"]
    low, high = map(float, re.findall(r"interval \[(\S+), (\S+)\]", blocks(page, "text")[0])[0])
    assert mean["status"] == "ok" and abs(mean["value"] - (low + high) / 2) < 1.5 * (high - low)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
