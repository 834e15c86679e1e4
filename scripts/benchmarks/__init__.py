"""The parts of `benchmark.py`.

`throughput`, `accuracy` and `scaling` plan the measurements and import nothing heavy. Each
measurement runs in a process of its own, so that its memory and threads are its own too.
"""
