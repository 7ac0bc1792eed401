"""A control room for a distribution feeder with PV."""
