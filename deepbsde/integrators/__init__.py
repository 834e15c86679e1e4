"""One step of a path, written once for both engines."""
