"""Reading and writing what users bring: recordings, hypnograms and datasets."""
