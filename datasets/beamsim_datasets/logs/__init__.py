"""Radios' logs in their several shapes, as one row of levels for each sample."""
