"""What the default device can do. Asking starts JAX's backend; importing this does not."""


def best_precision() -> str:
    """The name of the widest float that the default device has."""
    import jax

    return "float32" if jax.default_backend().lower() in ("tpu", "metal") else "float64"


def use_float64() -> None:
    """Turn float64 on, unless the device lacks it. Only the command line does this."""
    import jax

    jax.config.update("jax_enable_x64", best_precision() == "float64")
