"""Rules from position to beams, and the file that stores them."""
