"""Studies of whether deepbsde's answers are true. `python -m studies` lists them."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
