"""Checking what the user passed, and bringing it to the flat real form used inside."""
