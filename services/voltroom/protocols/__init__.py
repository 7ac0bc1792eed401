"""MQTT and Modbus."""
