"""Trials, runs and metrics: chosen beams against the truth."""
