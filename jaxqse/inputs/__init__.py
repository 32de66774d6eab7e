"""Users' arrays, files and other frameworks' objects, turned into checked arrays."""
