"""Problems written as formulas. `docs/problem-files.md` describes the format.

The text is data throughout, and takes one route:

    text → document (YAML) → syntax (one formula) → meaning → graph
"""

from deepbsde.problems.formulas.reader import problem_from_mapping, problem_from_text
from deepbsde.problems.formulas.text import read_problem_text

__all__ = ["problem_from_mapping", "problem_from_text", "read_problem_text"]
