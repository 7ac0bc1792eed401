"""A scenario's `[controller]` table. It reaches the controller in the model message."""

from voltroom_simulator.checked import Checked


class ControllerSettings(Checked):
    name: str = "sensitivity"
