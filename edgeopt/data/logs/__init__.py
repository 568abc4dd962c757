"""A job that uses time: from the files that were read to rows of features, for fitting and for predicting."""
