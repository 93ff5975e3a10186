"""The error for a computation that did not converge."""


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short of its tolerance."""
