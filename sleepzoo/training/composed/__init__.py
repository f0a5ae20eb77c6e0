"""Composed nights: training nights that are assembled from the epochs of several people."""
