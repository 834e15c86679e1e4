"""How often the intervals of a few fixed problems hold the truth, over many seeds."""
