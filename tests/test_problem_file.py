"""Problem files: the shipped ones, encodings, YAML's traps, overrides and messages."""

import random
import re
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from deepbsde.errors import InputError
from deepbsde.problems.formulas import problem_from_mapping, problem_from_text, read_problem_text
from deepbsde.problems.functions import Constant, LinearDrift, Sphere

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "problems").glob("*.yaml"))
BASE = {
    "variables": "[x, y]",
    "parameters": "{omega: 2, half: omega/4}",
    "drift": '["-x + omega*y", "-half*y"]',
    "eps": "0.5",
    "running_cost": "1",
    "stop": '[{where: "x >= 1", cost: 0}]',
    "x0": "[0.1, 0.2]",
}


def text_with(**changes):
    return "".join(f"{k}: {v}\n" for k, v in (BASE | changes).items() if v is not None)


def read(overrides=None, **changes):
    return problem_from_text(text_with(**changes), name="my.yaml", overrides=overrides)


def shipped(name, **overrides):
    text = read_problem_text(ROOT / "problems" / f"{name}.yaml")
    return problem_from_text(text, overrides=overrides)


def at(function, *point):
    return function(torch.tensor([point], dtype=torch.float64))[0].numpy()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_shipped_files_run_on_the_fused_engine(path):
    problem = shipped(path.stem)
    assert problem.is_native and problem.cost_at_start() is None


def test_rotating_ellipse():
    problem = shipped("rotating_ellipse")
    assert problem.drift.matrix.tolist() == [[-1, 2], [-2, -1]]
    assert problem.sigma.tolist() == [[0.8, 0.3], [0.0, 0.5]]
    assert at(problem.levels[0], 0.5, 0.5) == 0.25


def test_ou_chain_keeps_its_structure_at_any_size():
    problem = shipped("ou_chain", n=1500)
    assert isinstance(problem.drift, LinearDrift) and isinstance(problem.levels[0], Sphere)
    expected = np.eye(1500, k=1) - 2 * np.eye(1500) + np.eye(1500, k=-1)
    assert np.array_equal(problem.drift.matrix, expected) and problem.levels[0].radius == 10


def test_muller_brown_discs_surround_minima():
    problem = shipped("muller_brown")
    for disc in problem.levels:
        assert (disc.sign, disc.radius) == (-1, pytest.approx(0.1))
        for angle in np.linspace(0, 2 * np.pi, 12):
            outward = np.array([np.cos(angle), np.sin(angle)])
            assert at(problem.drift, *(disc.center + 0.005 * outward)) @ outward < 0


def test_examples_in_the_reference_load():
    page = (ROOT / "docs" / "problem-files.md").read_text(encoding="utf-8")
    examples = re.findall(r"```yaml\n(.*?)```", page, flags=re.DOTALL)
    assert len(examples) >= 3
    for example in examples:
        assert problem_from_text(example).cost_at_start() is None


GREEK = "# Müller\n" + text_with(parameters="{ω: 3}", drift='["−ω*x", "y"]', stop='"x ≥ 1"')


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [(name, mark) for name in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")]
    + [("utf-32-le", "\ufeff"), ("utf-32-be", "\ufeff")],
)
def test_encodings(tmp_path, encoding, mark, newline):
    path = tmp_path / "my problem.yaml"
    path.write_bytes((mark + GREEK.replace("\n", newline)).encode(encoding))
    assert read_problem_text(path) == GREEK


def test_pasted_typography():
    text = GREEK.replace('"x ≥ 1"', "“x ≥ 1”").replace(": ", ":\xa0").replace("eps:\xa0", "eps:\t")
    problem = problem_from_text(f"```yaml\n{text}```\n")
    assert problem.drift.matrix[0, 0] == -3 and at(problem.levels[0], 0.25, 0) == 0.75


def test_a_code_page_matters_only_outside_comments(tmp_path):
    path = tmp_path / "old.yaml"
    path.write_bytes(("# Müller\n" + text_with()).encode("cp1252"))
    assert problem_from_text(read_problem_text(path)).dim == 2
    path.write_bytes(text_with(parameters="{µ: 1}").encode("cp1252"))
    with pytest.raises(InputError, match=r"old\.yaml, line 2: .*UTF-8"):
        read_problem_text(path)


def test_unreadable_files(tmp_path):
    (tmp_path / "big.yaml").write_bytes(b"#" * 1_000_001)
    for name, cause in [("none.yaml", "cannot read"), ("", "folder"), ("big.yaml", "limit")]:
        with pytest.raises(InputError, match=cause):
            read_problem_text(tmp_path / name)


@pytest.mark.parametrize(
    "name",
    "n no on null true lambda gamma E I S pi e sin sum not and or t i c out math θ x_1".split(),  # noqa: SIM905
)
def test_any_name_will_do(name):
    problem = read(variables=f"[{name}]", drift=name, stop=f"{name} > 1 or sin({name}) < -1", x0=0)
    assert problem.drift.matrix.tolist() == [[1]] and len(problem.levels) == 2
    problem = read(parameters=f"{{{name}: 3}}", drift=None, running_cost=name)
    assert problem.running_cost == Constant(3.0)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 1e-3), ("010", 10), ("'2'", 2), ("+.5E1", 5), ("−1.", -1), ("2*eps + half", 1.5)],
)
def test_numbers(text, value):
    assert read(running_cost=text).running_cost == Constant(value)


def test_aliases_and_merges():
    problem = read(stop="[&a {where: x > 1, cost: 3}, {<<: *a, where: y > 2}]")
    assert problem.costs == [Constant(3.0)] * 2 and at(problem.levels[1], 0, 0) == 2


def test_values_by_variable():
    problem = read(
        variables="{x: , q: 3}", drift=None, eps=None, sigma="[0, i]", x0="{q: [1, 2, half], x: -1}"
    )
    assert problem.sigma.tolist() == [0, 1, 2, 3] and problem.x0.tolist() == [-1, 1, 2, 0.5]
    problem = read(variables="[x, q: 2]", drift=None, eps=None, sigma="[1, [2, 3]]")
    assert problem.sigma.tolist() == [1, 2, 3] and problem.x0.tolist() == [0.1, 0.2, 0.2]


@pytest.mark.parametrize(
    "overrides", [{"omega": 8}, {"parameters.omega": "2^3"}, {"parameters": {"omega": 8.0}}]
)
def test_overriding_a_parameter_updates_those_after_it(overrides):
    assert read(overrides).drift.matrix.tolist() == [[-1, 8], [0, -2]]


def test_overriding_keys():
    assert read({"x0": [0, -1]}).x0.tolist() == read({"x0": "[0,-1]"}).x0.tolist() == [0, -1]
    assert read({"sigma": [1, 3]}).sigma.tolist() == [1, 3]
    assert read({"eps": 2}, eps=None, sigma=1).sigma.tolist() == [2, 2]
    assert read({"horizon": None}, horizon=1).horizon is None
    for overrides in ({"horizon": 2}, {"horizon.time": 2}, {"horizon": {"time": 2}}):
        problem = read(overrides, horizon="{time: 1, cost: 5}")
        assert (problem.horizon, problem.costs[-1]) == (2, Constant(5.0))


def test_overriding_a_parameter_named_like_a_key():
    keys = {"parameters": "{sigma: 1}", "drift": None, "eps": None, "running_cost": "sigma"}
    assert read({"sigma": 3}, sigma="[sigma, 0]", **keys).sigma.tolist() == [3, 0]
    problem = read({"sigma": 3, "parameters.sigma": 4}, sigma=1, **keys)
    assert problem.sigma.tolist() == [3, 3] and problem.running_cost == Constant(4.0)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"omgea": 1}, r"Did you mean omega\? There are omega, half, x0, eps, sigma, horizon"),
        ({"eps": 1, "sigma": 1}, "overridden twice"),
        ({"eps": -1}, "override: eps: must be greater than 0"),
        ({"omega": float("nan")}, "finite"),
        ({"omega": True}, "bool"),
    ],
)
def test_bad_overrides(overrides, message):
    with pytest.raises(InputError, match=message):
        read(overrides)


VECTOR = {"variables": "{x: 3}", "drift": None, "x0": 0, "stop": "x[1] > 1"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runing_cost": 1}, r"line 8: runing_cost: unknown key\. Did you mean running_cost\?"),
        ({"drift": "[omgea, y]"}, r"line 3: drift\[0\]: unknown name 'omgea'\. Did you mean omega"),
        ({"drift": "[sinn(x), y]"}, "line 3: .*Did you mean sin"),
        ({"drift": "[2x, y]"}, r"line 3: .*2\*x"),
        ({"drift": "[x, sin(time)]"}, r"line 3: drift\[1\]: .*time since the start is t"),
        ({"drift": "[x]"}, "line 3: drift: has 1 entries, but needs 2"),
        ({"drift": "-x"}, "line 3: drift: .*one for each variable"),
        ({"drift": "{x: 1}"}, "line 3: drift: the key y is missing"),
        ({"drift": "[log(-x), y]"}, "line 3: drift: is NaN or infinite at x0"),
        ({"drift": "[x, y"}, "line 3: not valid YAML"),
        ({"drift": ""}, "line 3: drift: has no value"),
        ({"potential": "x"}, "line 8: potential: drift is given too"),
        ({"eps": "0,5"}, "line 4: eps: .*decimal comma"),
        ({"eps": "0"}, "line 4: eps: must be greater than 0"),
        ({"eps": "1e999"}, "line 4: eps: .*not a finite number"),
        ({"eps": "1\neps: 2"}, "line 5: eps: given twice; it is also on line 4"),
        ({"eps": "!!python/name:math.pi"}, "line 4: eps: .*tags"),
        ({"eps": None}, "noise is missing"),
        ({"eps": None, "sigma": "[[x, 0], [0]]"}, r"line 7: sigma\[1\]: has 1 numbers"),
        ({"eps": None, "sigma": "sqrt(x - 9)"}, "line 7: sigma: .*negative variance"),
        ({"eps": None, "sigma": "[[1], [1], [1]]"}, "line 7: sigma: .*2 rows.*3 × 1"),
        ({"parameters": "{omega: 2,5}"}, "line 2: .*decimal comma"),
        ({"parameters": "{a: b, b: 1}"}, "line 2: parameters.a: .*defined before"),
        ({"parameters": "{x: 1}"}, "line 2: .*declared twice"),
        ({"stop": "[{where: x > 1, cost: 0,5}]"}, "line 6: .*decimal comma"),
        ({"stop": "[{where: max(x, y) > 1}]"}, "line 6: .*quotes"),
        ({"stop": "x - 1"}, "line 6: stop: expected a condition"),
        ({"stop": "omega > 1"}, "line 6: .*does not depend on the variables"),
        ({"stop": "sign(x) > 0"}, "line 6: .*no slope"),
        ({"stop": "\n\t- x > 1"}, "line 7: .*tab"),
        ({"stop": None}, "nothing would end a path"),
        ({"running_cost": None}, "no cost is given"),
        ({"running_cost": "__import__('os')"}, "line 5: running_cost: expected a value"),
        ({"running_cost": "x.real"}, "line 5: running_cost: expected an operator"),
        ({"x0": "[0,1, 0,2]"}, "line 7: x0: .*Decimals take a point"),
        ({"x0": "0\n---\nx0: 1"}, "line 9: a second YAML document"),
        (VECTOR | {"running_cost": "x[0]"}, r"x\[0\] does not exist: x runs from x\[1\] to x\[3\]"),
        (VECTOR | {"drift": "x[i+1]"}, r"x\[4\] does not exist.*ends"),
        (VECTOR | {"stop": "x > 1"}, "x is a vector of 3"),
        (VECTOR | {"running_cost": "x[1.5]"}, "whole number"),
        (VECTOR | {"drift": "sum(x[j], j = 1..i+1)"}, "does not exist"),
        (VECTOR | {"drift": "sum(x[j]*x, j)"}, "x is a vector of 3"),
        (VECTOR | {"drift": "sum(x[i]*x)"}, "cannot also use the outer index i"),
        (VECTOR | {"variables": "{x: 3, y: 4}", "running_cost": "sum(x*y)"}, "sizes 3 and 4"),
        (VECTOR | {"variables": "{x: {size: 3, ends: free}}"}, "expected periodic"),
    ],
)
def test_messages_name_the_line_and_cause(changes, message):
    with pytest.raises(InputError, match=f"^my.yaml.*{message}"):
        read(**changes)


BOMB = "".join(f"\n  a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]" for k in range(9))
HOSTILE = {
    "tower": {"running_cost": "9^9^9^9"},
    "brackets": {"running_cost": "(" * 5000 + "x" + ")" * 5000},
    "signs": {"running_cost": "-" * 5000 + "x"},
    "length": {"running_cost": "x+" * 100_000 + "x"},
    "lists": {"x0": "[" * 200 + "]" * 200},
    "aliases": {"parameters": "\n  a0: &a0 1" + BOMB},
    "cycle": {"x0": "&a [*a]"},
    "dimension": {"variables": "{x: 1e12}"},
    "terms": {"running_cost": "sum(x*i, i = 1..1e9)"},
    "pairs": {"running_cost": "sum(x*i*j, i = 1..1e5, j = 1..1e5)"},
    "work": {"running_cost": "sum(x*i" + " + sin(x*i)" * 50 + ", i = 1..1e6)"},
    "stops": {"stop": " or ".join(f"x > {k}" for k in range(300))},
}


@pytest.mark.parametrize("case", HOSTILE)
def test_excess_is_refused_quickly(case):
    start = time.process_time()
    with pytest.raises(InputError, match=r"limit|overflow|no earlier"):
        read(**HOSTILE[case])
    assert time.process_time() - start < 5


def test_the_deepest_formula_allowed_fits_the_stack():
    problem = read(drift=None, potential="norm(1 + 2*" * 40 + "x" + ")" * 40)
    assert at(problem.drift, 0, 0)[0] == pytest.approx(-(2.0**40))


def loads(function, *args):
    """Whether the input is accepted. Anything but an InputError fails the test."""
    try:
        function(*args)
    except InputError as error:
        assert str(error).startswith("problem"), error
        return False
    return True


PIECES = [*"[]{}(),:-+*/^<>=|&!#'\"\n\t .0912xyin\\?%@²≥−é\0\ud800", "..", "sum(", "1e308", " or "]


def test_fuzz_edited_files():
    rng, texts, accepted = random.Random(0), [read_problem_text(path) for path in FILES], 0
    for _ in range(1500):
        text = re.sub("#.*\n", "\n", rng.choice(texts))
        for _ in range(rng.randint(1, 3)):
            k = rng.randrange(len(text))
            text = text[:k] + rng.choice([*PIECES, ""]) + text[k + rng.randint(0, 2) :]
        accepted += loads(problem_from_text, text)
    assert 20 < accepted < 1000


def wild_formula(rng, depth):
    """Grammatical, but with no regard for shapes, domains or scopes."""
    if depth == 0 or rng.random() < 0.2:
        return rng.choice("s s s x x[i] x[j] x[i+1] x[2] w w[i] A[i,j] i 0 1 -2 .5 1e300".split())  # noqa: SIM905
    forms = ["({} + {})", "{} - {}", "{}*{}", "{}/{}", "({})^{}", "({} < {})", "|{}|", "x[{}]"]
    forms += ["sum({})", "mean({}, j)", "max({})", "min({}, {})", "norm({})", "norm({}, {})"]
    forms += ["sum({}, i = 1..{})", "log({})", "sqrt({})", "sign({})", "atan2({}, {})", "-{}"]
    return rng.choice(forms).format(wild_formula(rng, depth - 1), wild_formula(rng, depth - 1))


def test_fuzz_formulas():
    rng, accepted = random.Random(1), 0
    base = yaml.safe_load(
        "{variables: [s, x: {size: 2, ends: 1}], parameters: {w: [1, 2], A: [[1, 2], [3, 4]]},"
        " eps: 1, x0: 0.5, running_cost: 1, horizon: 1}"
    )
    for _ in range(3000):
        a, b = wild_formula(rng, 3), wild_formula(rng, 1)
        keys = [{"potential": a}, {"drift": [0, a]}, {"stop": f"{a} > {b}"}, {"running_cost": a}]
        accepted += loads(problem_from_mapping, base | rng.choice([*keys, {"x0": a}]))
    assert 300 < accepted < 2500


def wild_data(rng, depth):
    kind = rng.randrange(4) if depth else 0
    if kind < 2:
        return rng.choice([0, 1, 2, -1, 1e308, 10**400, None, True, "", "x", "y > 1", "[", b"x"])
    items = [wild_data(rng, depth - 1) for _ in range(rng.randrange(3))]
    keys = ["x", "y", "where", "cost", "time", "size", "ends", "omega", 1, None]
    return items if kind == 2 else {rng.choice(keys): item for item in items}


def test_fuzz_shapes_of_values_and_overrides():
    rng, base, accepted = random.Random(2), yaml.safe_load(text_with()), 0
    for _ in range(2000):
        change = {rng.choice([*base, "sigma", "horizon", "potential", "omega"]): wild_data(rng, 3)}
        accepted += loads(problem_from_mapping, base | change)
        accepted += loads(lambda c: problem_from_mapping(base, overrides=c), change)
    assert 100 < accepted < 2000
