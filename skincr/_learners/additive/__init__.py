"""The engine of the two spline learners: penalised sums of terms."""
