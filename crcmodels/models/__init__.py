"""The estimators, each as its mathematics on arrays, its model and its results."""
