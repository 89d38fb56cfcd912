"""The simulator that `run` and `track` share: the truth, the radio, the airtime and the scores."""
