"""Each subject's follow-up in pieces: their delays, their past, and their hazards."""
