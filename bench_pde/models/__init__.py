"""What a model's author subclasses, and how a suite's names become models with options."""
