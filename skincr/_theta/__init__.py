"""Every form of `theta`, from what the user wrote to its values on the grid."""
