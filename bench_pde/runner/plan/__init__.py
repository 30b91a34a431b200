"""From a request to its jobs, and what they will cost."""
