"""Loading a record's trained model from its checkpoint, and drawing its predictions."""
