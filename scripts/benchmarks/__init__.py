"""The parts of `benchmark.py`.

`release`, `throughput`, `accuracy` and `scaling` plan the measurements and import nothing heavy.
Each measurement runs in a process of its own, so that its memory and threads are its own too.
`engines` and `timing` also run on the release, so they may import only what both versions have.
"""
