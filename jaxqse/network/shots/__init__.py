"""Exact shots under any channel, drawn through the probe's network."""
