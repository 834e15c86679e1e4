"""Bounds far above real use, which keep any input from exhausting time, memory or the stack."""

FILE_BYTES = 1_000_000
TABLE_BYTES = 10_000_000
VALUES = 200_000
DOCUMENT_DEPTH = 12
DIMENSION = 100_000
STOPS = 256

FORMULA_CHARACTERS = 50_000
# Symbols in all the formulas of a problem. Plain numbers are cheap, and count only as VALUES.
TOKENS = 100_000
FORMULA_DEPTH = 40
SUM_DEPTH = 4
# Operations in all the formulas of a problem, counting every term of every sum.
WORK = 30_000_000
# Operations of one formula, counting a sum once.
OPERATIONS = 50_000
