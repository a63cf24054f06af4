"""From an estimator to its covariance and tests. Nothing here knows which estimator."""
