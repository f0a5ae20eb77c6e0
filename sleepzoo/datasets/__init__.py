"""Finding a dataset's nights, and pairing each recording with its scoring."""
