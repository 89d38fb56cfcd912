"""One-off beam searches over the air, and their baselines. Start with `interface`."""
