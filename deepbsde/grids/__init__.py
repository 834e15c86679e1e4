"""V on a coarse grid, for problems with one or two coordinates. It only ever guides paths."""
