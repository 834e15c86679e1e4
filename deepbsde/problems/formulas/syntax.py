"""The grammar of formulas: text in, a tree out. Names mean nothing yet."""

import math
import re
import unicodedata
from collections.abc import Callable, Container
from dataclasses import dataclass

from deepbsde.errors import InputError
from deepbsde.problems.formulas import limits
from deepbsde.problems.formulas.messages import quoted

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_SPELLINGS = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("≤⩽≦", "<=")
    | {"÷": "/", "⁄": "/", "≠": "!=", "∧": " and ", "∨": " or ", "¬": " not "}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|\.\.|[<>=!]=|\S")
_PLAIN_NUMBER = re.compile(rf"\s*[+-]?{_NUMBER}\s*")
_ADVICE = {
    "=": "Compare with <= or >=, and give only the right-hand side of an equation.",
    "&": "Join conditions with and, or and not.",
    "|": "Join conditions with and, or and not.",
    "!": "Join conditions with and, or and not.",
    ",": "If a decimal comma was meant, write a point: 0.5. A list goes in [ ].",
    ".": "Write functions without a module: exp(x), not np.exp(x).",
    "%": "Write a fraction, such as 0.05, for a percentage.",
    "{": "Group with round brackets.",
    "[": "Group with round brackets, and give two subscripts as A[i, j].",
    "\\": "LaTeX is not understood: write sqrt(x) and (a)/(b).",
    "if": "A comparison counts as 0 or 1: write (x > 0)*a + (x <= 0)*b.",
    "for": "Write a sum as sum(x[i]^2, i = 1..n).",
}


@dataclass(frozen=True)
class Tree:
    """One construct of a formula.

    A number or a name has only `text`. A call, a subscript and a range have a name in `text`
    and arguments in `parts`. Chains are flat, with `signs` between their parts, so that a long
    sum does not make a deep tree.
    """

    kind: str
    text: str = ""
    parts: tuple["Tree", ...] = ()
    signs: tuple[str, ...] = ()


def normalised(text: str) -> str:
    """One spelling for characters that look alike, such as ϵ and ε, or − and -."""
    text = _SUPERSCRIPT.sub(lambda power: f"^({power[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).strip()


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def plain_number(text: str) -> float | None:
    """The value of a finite decimal number, or None for anything else."""
    if len(text) < 100 and _PLAIN_NUMBER.fullmatch(text) and math.isfinite(float(text.strip())):
        return float(text.strip())
    return None


def tokens(text: str) -> list[str]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"longer than the limit of {limits.FORMULA_CHARACTERS:,} characters")
    return _TOKEN.findall(normalised(text))


def parse(words: list[str], declared: Container[str]) -> Tree:
    """Parse tokens. A `declared` name is never taken for a keyword where a value can stand."""
    parser = _Parser(words, declared)
    tree = parser.either()
    if parser.next:
        raise parser.unexpected("an operator")
    return tree


class _Parser:
    """Recursive descent, with one method for each precedence from the loosest."""

    def __init__(self, words: list[str], declared: Container[str]) -> None:
        self.words, self.declared = [*words, "", ""], declared
        self.at = self.depth = 0

    @property
    def next(self) -> str:
        return self.words[self.at]

    def take(self, *words: str) -> bool:
        found = self.next in words
        self.at += found
        return found

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.unexpected(f"'{word}'")

    def unexpected(self, expected: str) -> InputError:
        before = " ".join(self.words[max(0, self.at - 6) : self.at])
        place = f"after {quoted(before)}" if before else "at the start"
        if not self.next:
            return InputError(f"expected {expected} {place}, but the formula ends")
        advice = _ADVICE.get(self.next, "")
        if not advice and expected != "a value" and re.match(r"[\w(√]|\.\d", self.next):
            advice = "Write a product with *, as in 2*x, and a function with brackets: sin(x)."
        return InputError(f"expected {expected} {place}, got {quoted(self.next)}. {advice}".strip())

    def nested(self, rule: Callable[[], Tree]) -> Tree:
        self.depth += 1
        if self.depth > limits.FORMULA_DEPTH:
            raise InputError(f"nested deeper than the limit of {limits.FORMULA_DEPTH} levels")
        tree = rule()
        self.depth -= 1
        return tree

    def chain(self, kind: str, signs: tuple[str, ...], rule: Callable[[], Tree]) -> Tree:
        parts, between = [rule()], []
        while self.take(*signs):
            between.append(self.words[self.at - 1])
            parts.append(rule())
        return Tree(kind, "", tuple(parts), tuple(between)) if between else parts[0]

    def either(self) -> Tree:
        return self.chain("or", ("or", "OR"), self.both)

    def both(self) -> Tree:
        return self.chain("and", ("and", "AND"), self.negation)

    def negation(self) -> Tree:
        if self.next not in self.declared and self.take("not", "NOT"):
            return Tree("not", parts=(self.nested(self.negation),))
        return self.chain("comparison", COMPARISONS, self.terms)

    def terms(self) -> Tree:
        return self.chain("arithmetic", ("+", "-"), self.factors)

    def factors(self) -> Tree:
        return self.chain("arithmetic", ("*", "/"), self.signed)

    def signed(self) -> Tree:
        if self.take("-"):
            return Tree("minus", parts=(self.nested(self.signed),))
        if self.take("+"):
            return self.nested(self.signed)
        base = self.atom()
        if self.take("^", "**"):
            return Tree("arithmetic", "", (base, self.nested(self.signed)), ("^",))
        return base

    def atom(self) -> Tree:
        word = self.next
        if self.take("("):
            tree = self.nested(self.either)
            self.expect(")")
            return tree
        if self.take("|", "‖"):
            tree = self.nested(self.terms)
            self.expect(word)
            return Tree("bars", parts=(tree,))
        if self.take("√"):
            return Tree("call", "sqrt", (self.nested(self.atom),))
        if re.fullmatch(_NUMBER, word):
            self.at += 1
            return Tree("number", word)
        if not is_name(word):
            raise self.unexpected("a value")
        self.at += 1
        if self.take("("):
            return Tree("call", word, self.arguments(")"))
        if self.take("["):
            return Tree("subscript", word, self.arguments("]"))
        return Tree("name", word)

    def arguments(self, closing: str) -> tuple[Tree, ...]:
        parts = [self.nested(self.argument)]
        while self.take(","):
            parts.append(self.nested(self.argument))
        self.expect(closing)
        return tuple(parts)

    def argument(self) -> Tree:
        name = self.next
        if not (is_name(name) and self.words[self.at + 1] == "="):
            return self.either()
        self.at += 2
        first = self.terms()
        self.expect("..")
        return Tree("range", name, (first, self.terms()))
