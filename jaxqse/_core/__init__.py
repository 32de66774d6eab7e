"""What every layer uses: checks, the memory limit, atomic writes and integer search."""
