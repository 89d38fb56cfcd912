"""Parameter sweeps, whose points are stored one by one so that a sweep can resume."""
