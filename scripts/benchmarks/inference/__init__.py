"""The coverage of intervals, and the audit's checks."""
