"""One expression graph for formulas, built-in problems and traced Python functions.

`derivatives` and `enclosures` make new graphs from old. `tensors` runs a graph on torch, and
`codegen` records it for lanes. `rolling` turns like terms into loops, and `terms` writes loops out.
`piecewise` and `search` read tables.
"""
