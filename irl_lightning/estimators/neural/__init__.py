"""The estimators that train networks, and need no model of the transitions."""
