"""Power flow, continuation and dynamics, and the OpenDSS engine."""
