"""From a user's arrays and frames to a checked `Summary`."""
