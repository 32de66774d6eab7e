"""The law as a table over the error's angle."""
