"""A record, its origin, and a directory of them."""
