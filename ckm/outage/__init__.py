"""The chance of coverage, and intervals for the gain."""
