"""Reading and writing files: recordings, hypnograms and text."""
