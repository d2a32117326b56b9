"""Rewrite a solve for a GPU, where a kernel launch and a wait for the host cost more than a step.

`entries` takes a pass of the time loop apart, so that XLA fuses it, and leaves out its rare paths.
`bursts` runs many such passes between two waits, and the whole pass for members that need it.
"""
