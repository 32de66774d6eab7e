"""Channels, and the protocol's performance when one follows every query."""
