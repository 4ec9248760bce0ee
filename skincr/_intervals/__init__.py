"""Supports, intervals at risk, and the interventions on them."""
