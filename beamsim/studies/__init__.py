"""Parameter sweeps, whose cells are stored one by one so that a sweep can resume."""
