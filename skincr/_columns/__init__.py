"""Containers, dtypes, dates and clocks: what the user holds, as plain arrays."""
