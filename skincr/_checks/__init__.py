"""Signs that a result may be wrong. Each check is a pure function."""
