"""What every layer uses: checks, refusals, tracing, the cache, limits and atomic writes."""
