"""Positions, frames and rays. Nothing here knows of antennas or beams."""
