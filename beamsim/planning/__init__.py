"""Where to measure: a plan for a real survey, and the same choice in simulation."""
