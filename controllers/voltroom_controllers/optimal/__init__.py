"""The fleet controller: one QP a step, sent to each inverter as curves."""
