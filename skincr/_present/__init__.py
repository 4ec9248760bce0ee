"""One set of facts, as a summary and as a report."""
