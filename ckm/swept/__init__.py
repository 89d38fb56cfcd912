"""Paths from the powers of swept beams."""
