"""Transfers: scoring trained models on another grid or case, with no further training."""
