"""The ways to answer a question, each in one module with its own checks."""
