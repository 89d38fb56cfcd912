"""Sites, and one module for each of their file formats. `io` holds the table of formats."""
