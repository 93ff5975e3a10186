"""The simulated problems of the papers, and variations on them."""
