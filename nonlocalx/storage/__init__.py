"""Results on disk: the folder, its time series and its checkpoint."""
