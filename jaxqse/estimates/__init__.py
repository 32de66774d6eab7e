"""What every estimate answers, whichever protocol made it: radius, expectations and fit."""
