"""From samples to an interval that holds for the continuous-time problem."""
