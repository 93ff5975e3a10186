"""Holds the flags that mark episodes' ends against the ids, the next observations and the lengths."""
