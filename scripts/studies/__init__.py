"""The parts of random_study.py: random problems, their true values, and the verdict."""
