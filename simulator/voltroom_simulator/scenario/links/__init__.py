"""The links between the feeder and its controller, with all that can go wrong on them."""
