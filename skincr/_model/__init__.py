"""The cohort, its transitions and its outcomes."""
