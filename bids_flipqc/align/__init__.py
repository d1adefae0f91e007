"""Costs, search and resampling for affine alignment."""
