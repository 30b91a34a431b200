"""The leaderboard's tables, plots and pages, which are all computed from the records alone."""
