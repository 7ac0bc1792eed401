"""Reading an unbalanced feeder's OpenDSS model into the OpenDSS engine."""
