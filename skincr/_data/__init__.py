"""What the user's columns mean, and the time grid that they fall on."""
