"""Least-squares fitting. A host loop drives one compiled solve with its gradient."""
