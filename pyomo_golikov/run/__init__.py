"""One run of the paper's loop, from one start."""
