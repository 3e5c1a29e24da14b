"""Methods for least absolute deviations and quantile regression."""
