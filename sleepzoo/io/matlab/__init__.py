"""Reading MATLAB files so that a damaged one cannot crash the program."""
