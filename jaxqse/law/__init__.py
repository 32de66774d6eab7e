"""The law of the error, and its sampler. `_chooser` has the map of the routes to it."""
