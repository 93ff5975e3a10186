"""Function classes for Q, policies and rewards, and utility expressions."""
