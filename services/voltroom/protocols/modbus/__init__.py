"""SunSpec Modbus: the simulated inverters as devices, and the client side for real ones."""
