"""The code that the studies of means and of posteriors have in common."""
