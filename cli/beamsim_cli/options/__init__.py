"""The options that commands share, declared once, so that each reads the same everywhere."""
