"""The parts that estimate a utility's named parameters and their standard errors."""
