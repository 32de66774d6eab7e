"""The fewest queries for a target error and confidence."""
