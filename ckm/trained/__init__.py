"""A trained map with its provenance: training it, choosing its kind, saving and exporting it."""
