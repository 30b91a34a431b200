"""A fitted model's predictions, their errors, and the solver timed beside it."""
