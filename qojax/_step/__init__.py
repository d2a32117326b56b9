"""One step: the stages, then a projection."""
