"""Beam searches over the air, and what their probes cost. docs/searches.md explains them."""
