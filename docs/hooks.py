"""What MkDocs adds to the plain pages: the README, the example problems, and MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in sorted(ROOT.glob("problems/*.yaml")):
        page = f"# problems/{path.name}\n\n```yaml\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"problems/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\(((?:\.\./)*)\.\./(problems/\w+)\.yaml\)", r"](\1\2.md)", markdown)
    return re.sub(r"^\$\$\n(.*?)\n\$\$$", _equation, markdown, flags=re.DOTALL | re.MULTILINE)


def _equation(found):
    """Browsers draw MathML themselves, so an equation needs no script."""
    mathml = convert(found[1], display="block")
    # The bars of |x| would be spaced like those of a condition.
    mathml = mathml.replace(">&#x0007C;</mo>", ' lspace="0" rspace="0">|</mo>')
    return f'<div class="equation">{mathml}</div>'
