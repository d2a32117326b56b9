"""Small linear algebra on plain arrays: spans and rank."""
