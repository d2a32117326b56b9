"""Code that reads or compiles jaxprs, or exists only for speed."""
