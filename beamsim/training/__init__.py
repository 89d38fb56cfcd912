"""From observations to a rule. Nothing here can reach the truth."""
