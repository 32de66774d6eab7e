"""The law on conclusive runs under depolarizing noise."""
