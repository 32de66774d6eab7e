"""Reading a matrix or a vector from a file, in whatever format it was saved."""
