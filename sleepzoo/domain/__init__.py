"""Stages, hypnograms, recordings and the figures that are computed from them."""
