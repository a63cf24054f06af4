"""The Monte Carlo designs of each estimator. Each simulates a data set and scores some fits."""
