"""Methods for a penalty on W x, such as total variation."""
