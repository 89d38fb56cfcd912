"""From the truth to what a radio observes of it."""
