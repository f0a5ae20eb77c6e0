"""A study's results folder, its table, and the review server."""
