"""Moving users: their routes, channels and blockers, and the simulation that scores trackers."""
