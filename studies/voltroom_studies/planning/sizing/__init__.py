"""How much PV gives the least loss, within limits that hold at a stated confidence."""
