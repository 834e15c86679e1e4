"""One run: its stages, and the files of its folder."""
