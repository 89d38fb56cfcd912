"""Following moving users: a Bayesian filter over their paths, with a map as its prior or none."""
