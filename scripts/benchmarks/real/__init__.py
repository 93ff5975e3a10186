"""Public data sets, and other packages."""
