"""Signs that a result may be wrong: in the cohort, its columns or the learners."""
