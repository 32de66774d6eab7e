"""`--noise CHANNEL:STRENGTH`, which several commands take."""


def parse(spec: str) -> tuple[str, float]:
    """The channel's name and strength, from text such as "depolarizing:0.01"."""
    from jaxqse.channels._channel import parse_channel  # imported late, so that --help needs no JAX

    return parse_channel(spec, "--noise")
