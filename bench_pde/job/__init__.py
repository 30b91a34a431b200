"""One model on one case: fit, score, verify and draw."""
