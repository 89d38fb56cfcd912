"""The ground truth, and the way from simulated or real labels to observations."""
