"""Objectives, gradient optimisation, query planning and lower bounds."""
