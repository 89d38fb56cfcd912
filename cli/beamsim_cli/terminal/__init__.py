"""What the user sees: results, messages, progress and help."""
