"""The protocol on counts from anywhere: circuits out, counts in, and error bars."""
