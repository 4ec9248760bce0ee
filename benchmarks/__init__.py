"""Studies of accuracy and speed. ``./run benchmarks`` runs them."""
