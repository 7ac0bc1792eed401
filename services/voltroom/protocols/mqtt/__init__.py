"""MQTT: addresses, topics, a client that reconnects, and the embedded broker."""
