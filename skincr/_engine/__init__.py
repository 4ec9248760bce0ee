"""From the nuisances to influence values, weights and scores."""
