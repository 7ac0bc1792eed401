"""The fault run: the four services, Mosquitto and InfluxDB as real processes, broken on purpose."""
