"""From columns, times and arrays to a checked panel."""
