"""An unbalanced feeder, solved by the OpenDSS engine."""
