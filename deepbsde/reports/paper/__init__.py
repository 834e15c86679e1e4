"""The experiments of Hartmann and Jöster's paper, each a figure with its data."""
