"""Errors, files, threads, memory and progress. Every layer uses these, and they use none."""
