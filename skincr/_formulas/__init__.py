"""The mathematics, in NumPy alone: arrays in, arrays out."""
