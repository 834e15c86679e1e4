"""Find every route to a rare stop with no network and no control.

`bins` cuts the space into cells, `weighted_ensemble` spreads walkers over them, and `markov_model`
solves the Markov chain of their moves for each cell's importance.
"""
