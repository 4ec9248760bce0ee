"""Every form of `theta`, as the user writes it."""
