"""Solve random rough problems without training, and compare each with quadrature.

    python -m studies rough                        # 300 problems
    python -m studies rough --general --count 30   # varying noise and reflecting ends
    python -m studies rough --show 17 > seventeen.yaml

90% must be ok at 2%: in one dimension, within 8 s. A feature is named with its width.
"""

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question
from studies.rough.problems import draw_problem

LEAST_SHARE_OK = 0.9
_IN_ONE_DIMENSION, _IN_MANY = Question(0.02, 8, is_timed=True), Question(0.02, 30)


def draw(number: int, seed: int = 0, general: bool = False) -> Draw:
    problem = draw_problem(number, seed, general)
    question = _IN_ONE_DIMENSION if problem.space.dim == 1 else _IN_MANY
    return Draw(problem.label, problem.text(), question, problem.truth())


def main() -> None:
    parser = runner.parser_for(__doc__, count=300)
    parser.add_argument("--general", action="store_true", help="add varying noise and walls")
    options = parser.parse_args()
    runner.run(lambda n: draw(n, options.seed, options.general), options, LEAST_SHARE_OK)
