"""From a request to finished jobs, here or on a cluster."""
