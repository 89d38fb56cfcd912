"""What a learnt method needs of the simulator: data sets, and the steps of an environment."""
