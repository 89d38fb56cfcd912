"""Estimating paths and beam patterns from the powers of a beam sweep."""
