"""The anchor map, which carries labelled paths to new positions by geometry. Start with `map`."""
