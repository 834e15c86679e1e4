"""Problems in sympy, which can be disguised, and written as a file or as Python."""
