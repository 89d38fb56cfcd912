"""Tracing sites with Sionna RT, and taking over its paths."""
