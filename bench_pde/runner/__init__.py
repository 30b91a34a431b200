"""From a request to records, here or on a cluster. `runs.py` is the way through it."""
