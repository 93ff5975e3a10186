"""An estimator's constructor arguments: their checks, and their form as plain values."""
