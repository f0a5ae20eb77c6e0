"""Choosing channels, checking their quality, and loading them at a model's rate."""
