"""The values: the expected outcome in any state, under any intervention."""
