"""The parts of a step: commands come in, actions are taken, and the feeder settles."""
