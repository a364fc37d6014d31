"""Model output statistics and cross-fitted ridge regression, for blend and for kriging."""
