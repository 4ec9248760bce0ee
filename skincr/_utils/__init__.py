"""Support that knows nothing of cohorts or of the method."""
