"""The learned V and Z, and whole paths run under them."""
