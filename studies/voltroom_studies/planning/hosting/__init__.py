"""How much PV a feeder can take, under each way of running the inverters."""
