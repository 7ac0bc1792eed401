"""The client side: our controller over Modbus, and real devices in the feeder."""
