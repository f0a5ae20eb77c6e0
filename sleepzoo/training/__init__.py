"""Making weights: the night cache, sampling, the loop and personalization."""
