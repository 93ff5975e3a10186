"""What follows from a fitted estimator: the uncertainty of its parameters, and counterfactuals."""
