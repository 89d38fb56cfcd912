"""Many cells, stored one by one, here or on a cluster."""
