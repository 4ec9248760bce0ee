"""Fit the learners fold by fold, and feed the formulas from them."""
