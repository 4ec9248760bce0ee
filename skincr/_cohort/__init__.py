"""Targets, histories and intervals, and the cohort that they make."""
