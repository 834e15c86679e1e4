"""The two engines behind `advance`, and the choice of one with its scheme."""
