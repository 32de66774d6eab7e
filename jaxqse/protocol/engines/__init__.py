"""Routes to the overlap behind the likelihood, which share no formula."""
