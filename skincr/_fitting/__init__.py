"""Fit the learners fold by fold, feed the formulas from them, and check the result."""
