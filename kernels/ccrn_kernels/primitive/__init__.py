"""Every operation as one JAX primitive. No other folder touches the internals of JAX."""
