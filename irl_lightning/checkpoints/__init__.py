"""What a checkpoint holds of an estimator, and how the estimator is made again from it."""
