"""What a model's author subclasses."""
