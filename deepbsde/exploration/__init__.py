"""Find every route to a rare stop with no network and no control.

`chart` cuts the space into cells, `ensemble` spreads walkers over them, and `atlas` solves the
Markov chain of their moves for each cell's importance.
"""
