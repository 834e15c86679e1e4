"""Random problems from the whole format, in families that each have a way to the truth."""
