"""Methods for least squares with bounds."""
