"""Column files are read as people save them, and a run keeps its own copy."""

import shutil

import pytest
import torch
from command_line import ROUGH, result, run

import deepbsde
from deepbsde.cli.main import main
from deepbsde.errors import InputError
from deepbsde.training.losses import STEPS_PER_RECORD as STEPS

PROBLEM = """
variables: [x]
parameters:
  xs: {file: fes.dat, column: 1}
  W: {file: fes.dat, column: 2}
running_cost: interp(x, xs, W)
sigma: 1
stop: abs(x) >= 1
x0: 0
"""


def written(folder, table, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "p.yaml").write_text(PROBLEM)
    (folder / "fes.dat").write_bytes(table.encode(encoding))
    return folder / "p.yaml"


def costs(problem):
    return problem.running_cost(torch.tensor([[-1.5], [0.0], [2.0]]).double()).tolist()


NAMED = {
    "comma": "z,F\n-1.5,0.25\n0,-3\n2,1e3\n",
    "quoted": '"z","F"\r\n"-1,5","0,25"\r\n"0","-3"\r\n"2","1000"\r\n',
    "semicolon": "sep=;\nA profile, run 5\nz;F;\n-1,5;0,25;\n;;\n0;−3;\n2;1000;\n",
    "tabs": "z (nm)\tF\tnote\n-1,5\t0,25\ta b\n\n0\t-3\t\n2\t1000\trun 5 of 6\n",
    "numpy": "# made today\n# z F\n  -1.5   0.25\n 2\t\t1.0D+03 # the top\n 0 -3\n",
    "xvg": '# gmx\n@ title "PMF"\n@ s0 legend "F"\n-1.5 0.25\n0 -3\n2 1000\n&\n',
    "plumed": "#! FIELDS z F der_z\n#! SET min_z -1.5\n-1.5 0.25 1\n\n0 -3 inf\n2 1000 1\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", NAMED)
def test_a_table_is_read_by_number_and_by_name(name, encoding, tmp_path):
    file = written(tmp_path, NAMED[name], encoding)
    for keys in ({}, {"W": {"column": "F"}}, {"parameters": {"W": {"column": "f"}}}):
        assert costs(deepbsde.load_problem(file, **keys)) == pytest.approx([0.25, -3, 1000])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("0,5\n1,5\n2,25\n", "line 1: .*two ways"),
        ("z,F\n0,5,1,5\n1,5,2,5\n", "line 2: .*two ways"),
        ("z;F\n0;1.234\n1;2.500\n", "line 2: .*thousands"),
        ("z;F\n0,5;1.5\n1,5;2,5\n", "line 2: .*another decimal mark"),
        ("z\tF\n0.5\t1 234\n1.5\t2 345\n", "line 2: .*thousands"),
        ("z\tF\n1\t1.250\n2\t800\n", "line 2: .*thousands"),
        ("O.5 1\n1.5 2\n2.5 3\n3.5 4\n", "line 1: column 1 holds 'O.5'"),
        ("0.5\n1.5 2\n2.5 3\n3.5 4\n", "line 1: has 1 columns"),
        ("0.5 1\n1.5 inf\n", "line 2: column 2 holds 'inf'"),
        ("z,F\n0.5,1\n1.5,\n2,3\n4,5\n", "line 3: "),
        ("z,F\n0.5,1\n#N/A,2\n2,3\n4,5\n", "line 3: column 1 holds '#N/A'"),
        ("0 1\n1 2\n&\n2 3\n", "line 3: & begins a second set"),
        ("0.5\n1.5\n", "has no column 2"),
        ("# nothing\n", "holds no columns"),
    ],
)
def test_a_doubtful_table_is_refused(table, message, tmp_path):
    with pytest.raises(InputError, match=rf"p.yaml, line \d: parameters\..*fes.dat.*{message}"):
        deepbsde.load_problem(written(tmp_path, table))


def test_overrides_and_missing_things(tmp_path):
    file = written(tmp_path, NAMED["comma"])
    assert costs(deepbsde.load_problem(file, W=[1, 2, 3])) == [1, 2, 3]
    with pytest.raises(InputError, match=r"no column named 'G'\. Its columns are z, F"):
        deepbsde.load_problem(file, W={"column": "G"})
    with pytest.raises(InputError, match=r"W\.file: cannot read .*other\.dat"):
        deepbsde.load_problem(file, W={"file": "other.dat"})


def test_a_saved_solution_needs_no_file(tmp_path):
    problem = deepbsde.load_problem(written(tmp_path / "in", NAMED["plumed"]))
    deepbsde.without_training(problem).save(tmp_path / "out")
    shutil.rmtree(tmp_path / "in")
    assert costs(deepbsde.load(tmp_path / "out").problem) == costs(problem)


def test_a_run_keeps_its_own_copy(tmp_path, no_pictures, capsys):
    file = written(tmp_path / "in", "z F G\n-2 1 3\n2 1 3\n")
    small = ["training.width=4", "training.depth=1", "training.batch=16", *ROUGH]
    run("train", tmp_path / "a", f"problem_file={file}", f"trainer.max_steps={STEPS}", *small)
    moved = (tmp_path / "a").rename(tmp_path / "moved")
    written(tmp_path / "in", "z F G\n-2 1 3\n2 9 3\n")
    elsewhere = [f"problem_file={file}", f"hydra.run.dir={tmp_path / 'no'}"]
    assert main(["train", f"resume={moved}", *elsewhere])
    assert "another version of fes.dat" in capsys.readouterr().err
    assert main(["evaluate", f"run={moved}", *elsewhere])
    shutil.rmtree(tmp_path / "in")

    assert costs(deepbsde.load_problem(moved / "problem.yaml")) == [1, 1, 1]
    (moved / "fes.dat").unlink()
    run("train", tmp_path / "b", f"resume={moved}", f"trainer.max_steps={2 * STEPS}")
    sweep = [f"run={moved}", "problem.W.column=2,G", f"hydra.sweep.dir={tmp_path / 'c'}", *ROUGH]
    assert main(["evaluate", "-m", *sweep]) == 0
    jobs = sorted(path.parent for path in (tmp_path / "c").glob("*/result.json"))
    assert [result(job)["mean"]["value"] for job in jobs] == pytest.approx([1, 3], rel=0.2)
    assert run("evaluate", tmp_path / "d", f"resume={jobs[1]}")["mean"]["value"] > 2
