"""Which models exist and where their weights are kept."""
