"""Selectors and maps from a user's own labels, where no truth is at hand."""
