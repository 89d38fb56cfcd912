"""The `beamsim` command."""
