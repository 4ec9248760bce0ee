"""What can be asked of a finished fit, with no refit."""
