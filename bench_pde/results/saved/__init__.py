"""A record's model, brought back from its checkpoint."""
