"""Reports, pictures and exports."""
