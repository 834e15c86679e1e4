"""The manual's examples run as they are written, and its pages agree with the code."""

import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import deepbsde
from deepbsde.problems.formulas import reader
from studies.__main__ import STUDIES

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
_SPEC = importlib.util.spec_from_file_location("manual_examples", ROOT / "docs/examples.py")
examples = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(examples)


def text_of(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def blocks(page, language):
    return [body for kind, body in examples.BLOCK.findall(text_of(page)) if kind == language]


def name_of(page):
    return page.name


def answers(output):
    """The middle and the half-width of each answer that is ok, from a command or from Python."""
    ends = re.findall(r"interval \[(\S+), (\S+)\], ok$", output, re.MULTILINE)
    found = [((float(a) + float(b)) / 2, (float(b) - float(a)) / 2) for a, b in ends]
    printed = re.findall(r"= (\S+) ± (\S+) \(.*, ok\)$", output, re.MULTILINE)
    return found + [(float(value), float(width)) for value, width in printed]


def test_the_python_tour_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("python.md", "python")), {"__name__": "tour"})
    statuses = re.findall(r"paths, (\w+)\)", capsys.readouterr().out)
    assert len(statuses) >= 7 and set(statuses) == {"ok"}


def test_the_python_example_of_the_readme_runs(capsys):
    exec(blocks(README, "python")[0], {"__name__": "readme"})
    name, value, *_, status = capsys.readouterr().out.splitlines()[1].split()
    # The chance of ruin, by the reflection principle.
    assert (name, float(value), status) == ("mean", pytest.approx(0.07332, rel=0.04), "ok")


@pytest.mark.slow
@pytest.mark.parametrize("page", [README, *examples.GUIDES], ids=name_of)
def test_a_page_gives_the_answers_that_it_shows(page, tmp_path):
    pairs = [(answers(a[2]), answers(b)) for a, b in examples.outputs(text_of(page), tmp_path)]
    assert pairs[0][0]
    for shown, found in pairs:
        for (old, old_width), (new, new_width) in zip(shown, found, strict=True):
            assert abs(new - old) < 1.5 * (old_width + new_width)


@pytest.mark.slow
def test_the_first_guide_asks_more_of_its_run(tmp_path):
    (tmp_path / "tilted.yaml").write_text(blocks("guides/mean-time.md", "yaml")[0])
    for line in blocks("guides/mean-time.md", "sh"):
        _, command, *arguments = shlex.split(line)
        script = ROOT / "scripts" / f"{command}.py"
        subprocess.run([sys.executable, script, *arguments], cwd=tmp_path, check=True)
    assert {"summary.png", "result.json", "sweep.csv"} <= {p.name for p in tmp_path.rglob("*")}


def test_every_problem_in_the_manual_can_be_read():
    texts = [text for page in PAGES for text in blocks(page, "yaml") if "variables:" in text]
    assert len(texts) > 12
    for text in texts:
        reader.problem_from_text(text)


@pytest.mark.parametrize("path", sorted(ROOT.glob("problems/*.yaml")), ids=name_of)
def test_the_gallery_has_each_example(path):
    assert deepbsde.load_problem(path).dim
    assert f"(../problems/{path.name})" in text_of("gallery.md")


def test_the_reference_is_complete():
    assert set(deepbsde.__all__) <= set(re.findall(r"::: deepbsde\.(\w+)", text_of("api.md")))
    assert not [key for key in reader._KEYS if f"| `{key}` |" not in text_of("problem-files.md")]
    built_in = {path.stem for path in ROOT.glob("conf/problem/*.yaml")} - {"file"}
    assert not [name for name in built_in if f"`{name}`" not in text_of("commands.md")]
    packages = [path.parent.name for path in ROOT.glob("deepbsde/*/__init__.py")]
    assert not [name for name in packages if f"`{name}`" not in text_of("architecture.md")]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_what_a_page_names_exists(page):
    text = text_of(page)
    assert set(re.findall(r"python -m studies ([a-z][\w-]+)", text)) <= set(STUDIES)
    for script in re.findall(r"python ((?:scripts|docs)/\w+\.py)", text):
        assert (ROOT / script).exists()
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(file), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
