"""Coverage prediction: the chance of hearing the base station, and an interval for the gain."""
