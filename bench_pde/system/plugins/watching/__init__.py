"""Recording which of a user's files a piece of code reads. Built-ins never load this folder."""
