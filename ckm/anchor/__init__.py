"""The anchor map: labelled paths carried to new positions by geometry."""
