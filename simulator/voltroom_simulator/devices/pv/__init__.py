"""PV plants: from irradiance and air temperature to available AC power."""
