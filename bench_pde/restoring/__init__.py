"""Bringing a record's model back from its checkpoint, to verify or to draw it."""
