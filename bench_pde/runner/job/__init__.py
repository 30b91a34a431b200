"""One model on one case with one seed. `steps.py` is the way through it."""
