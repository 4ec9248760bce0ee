"""What is learned in each fold: a hazard for each transition, and the values."""
