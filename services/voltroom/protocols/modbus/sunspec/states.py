"""SunSpec's name for each status of a plant that is not on."""

OPERATING_STATES = {
    "tripped": "FAULT",
    "waiting": "STARTING",
    "momentary_cessation": "STANDBY",
    "out": "OFF",
}
