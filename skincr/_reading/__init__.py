"""Targets, histories and long tables, and the cohort that they make."""
