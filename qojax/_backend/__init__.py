"""All that touches the internals of JAX or XLA, or exists only for speed."""
