"""Scoring predictions against reference hypnograms."""
