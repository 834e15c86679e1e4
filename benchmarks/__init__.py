"""Speed and memory, beside the release and beside other packages: `python -m benchmarks`.

A section plans its measurements and imports nothing heavy. Each measurement runs in a process of
its own, so that its memory and threads are its own too. Measurements also run on the release, so
they keep to the public interface; `internals` holds the exceptions.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
