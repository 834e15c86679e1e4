"""Run the examples of the manual, and put their output and pictures into its pages.

    python docs/examples.py                       # the README and every guide
    python docs/examples.py docs/guides/price.md

A page's blocks run in order, in an empty folder with a copy of problems/. A `yaml` block that
begins with `# NAME.yaml` is saved under that name. A `python` block runs, and so does an `sh` block
that has a `text` block after it. A `text` block shows the output of the block before it. The
picture figures/RUN.png is the summary of the run in the folder RUN, and figures/RUN-NAME.png is
that run's NAME.png.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_MAIN = "from deepbsde.cli.main import run_process; run_process()"
# Lines that only tell how a run is getting on, or where its files are.
_PROGRESS = re.compile(r"^(Run folder|Step \d|Results:).*\n", re.MULTILINE)


def outputs(text: str, folder: Path) -> Iterator[tuple[re.Match, str]]:
    """Run a page in `folder`, and yield each `text` block with what it should show."""
    shutil.copytree(ROOT / "problems", folder / "problems")
    names, printed = {"__name__": "manual"}, ""
    blocks = list(BLOCK.finditer(text))
    for block, following in zip(blocks, [*blocks[1:], None], strict=True):
        language, body = block.groups()
        if language == "yaml" and (named := re.match(r"# (\w+\.yaml)\n", body)):
            (folder / named[1]).write_text(body, "utf-8")
        elif language == "python":
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as caught:
                exec(body, names)
            printed = caught.getvalue()
        elif language == "sh" and following and following[1] == "text":
            for line in body.replace("\\\n", " ").splitlines():
                command = [sys.executable, "-c", _MAIN, *shlex.split(line, comments=True)[1:]]
                done = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE)
            printed = _PROGRESS.sub("", done.stdout.decode())
        elif language == "text":
            yield block, "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        for block, printed in reversed(list(outputs(text, Path(scratch)))):
            if page.name == "README.md":
                # The README has room for the answer, and for three panels.
                printed = printed.splitlines(keepends=True)[-1]
                run = Path(scratch, "channel")
                drawing = [sys.executable, "-m", "studies", "figure", run, run / "summary.png"]
                subprocess.run(drawing, cwd=ROOT, check=True)
            text = text[: block.start(2)] + printed + text[block.end(2) :]
        for name in re.findall(r"figures/([\w-]+)\.png", text):
            run, _, picture = name.partition("-")
            drawn = Path(scratch, run, f"{picture or 'summary'}.png")
            shutil.copy(drawn, ROOT / f"docs/figures/{name}.png")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in list(map(Path, sys.argv[1:])) or [ROOT / "README.md", *GUIDES]:
        print(each, flush=True)
        refresh(each)
