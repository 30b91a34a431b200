"""Records, and the results directory that holds them with their checkpoints and code."""
