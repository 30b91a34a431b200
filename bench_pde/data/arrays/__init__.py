"""Reading arrays from memory or from any kind of file."""
