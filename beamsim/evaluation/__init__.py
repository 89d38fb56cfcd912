"""Trials and their scores: chosen beams against the ground truth."""
