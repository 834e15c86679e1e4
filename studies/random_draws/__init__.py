"""What the random studies share: draw a problem by its number, solve it, judge the answer."""
