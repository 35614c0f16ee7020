"""The estimator, its arguments, scikit-learn's conventions and the model file."""
