"""The ways to a spectral sum. Each takes what the plan chose, and returns the Estimate."""
