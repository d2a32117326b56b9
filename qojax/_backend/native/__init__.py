"""Compile a jaxpr to one machine-code function with LLVM, and call it through `jax.ffi`.

`expand` takes the jaxpr apart into a `graph` of scalar operations and loops, which knows nothing of
the target. `emit` turns that into LLVM code for the CPU, and `runtime` loads and calls it.
"""
