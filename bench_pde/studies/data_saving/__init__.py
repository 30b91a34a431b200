"""Whether a network needs less data if it gets fewer samples on finer levels."""
