"""The trainer, its optimisers, and what feeds and stores a network."""
