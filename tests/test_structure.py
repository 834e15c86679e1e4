"""Imports point one way, and the frameworks stay where they belong."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "deepbsde"
# A part may import itself and the parts of earlier layers.
LAYERS = [
    {"errors"},
    {"files", "threads", "results", "costs"},
    {"lanes"},
    {"graphs"},
    {"problems"},
    {"integrators"},
    {"engines"},
    {"pilot"},
    {"networks", "exploration"},
    {"rollouts", "grids"},
    {"statistics"},
    {"strategies", "sensitivities"},
    {"planning"},
    {"training"},
    {"api"},
    {"reports"},
    {"__init__"},
    {"cli"},
]
LAYER = {part: i for i, parts in enumerate(LAYERS) for part in parts}
FRAMEWORKS = {
    "hydra": {"cli"},
    "omegaconf": {"cli"},
    "lightning": {"training", "cli"},
    "pytorch_lightning": set(),
}


def imports(module, source):
    """The absolute names that `source` imports anywhere, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["deepbsde", *module][: -node.level] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


def violations(module, source):
    part, found = module[0], []
    for name in imports(module, source):
        top, *rest = name.split(".")
        if top == "deepbsde":
            target = rest[0] if rest and rest[0] in LAYER else "__init__"
            allowed = target == part or LAYER[target] < LAYER[part]
        else:
            allowed = part in FRAMEWORKS.get(top, {part})
        if not allowed:
            found.append(f"{'.'.join(module)} imports {name}")
    return found


def test_the_package_keeps_its_import_order():
    files = {
        file.relative_to(PACKAGE).with_suffix("").parts: file for file in PACKAGE.rglob("*.py")
    }
    assert {module[0] for module in files} == set(LAYER)
    assert not [v for module, file in files.items() for v in violations(module, file.read_text())]


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("engines.engine", "from deepbsde.networks.model import Model"),
        ("training.fit", "def f():\n    from deepbsde import api"),
        ("planning.plan", "from ..training import fit"),
        ("problems.problem", "from deepbsde import solve"),
        ("api.solving", "import lightning.pytorch"),
        ("reports.tables", "from omegaconf import OmegaConf"),
    ],
)
def test_a_wrong_import_is_noticed(module, source):
    assert len(violations(module.split("."), source)) == 1


def sources():
    return {file.relative_to(PACKAGE): file.read_text() for file in PACKAGE.rglob("*.py")}


def test_no_class_name_stands_twice():
    names = [n for text in sources().values() for n in re.findall(r"^class (\w+)", text, re.M)]
    assert len(names) > 100
    assert not {name for name in names if names.count(name) > 1}


def test_only_the_plan_and_the_strategies_ask_what_kind_a_problem_is():
    question = r"\b(strategies\.regime|is_(rare|open|unseen|logarithm)\b|is_long\(|can_be_rare)"
    kind = r"isinstance\([^)]*(EventTarget|RareEvent|LongMean|FreeEnergy)"
    asking = {
        file.parts[0] for file, text in sources().items() if re.search(f"{question}|{kind}", text)
    }
    assert asking == {"planning", "strategies"}
