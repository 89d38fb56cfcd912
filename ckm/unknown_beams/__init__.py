"""Learning how the beams of an unknown codebook lie in angle."""
