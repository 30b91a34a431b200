"""Reading arrays as people hand them over: in memory, or in any kind of file."""
