"""One module per file format. `beamsim_datasets.io` holds the table of them."""
