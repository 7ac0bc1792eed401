"""The recorder: a journal of every state, setpoint and event, and ways to read it."""
