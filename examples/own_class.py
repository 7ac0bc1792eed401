"""A controller as a Python class, for `compare` and `test`. Plants absorb as their voltage rises.

voltroom compare --controllers optimal,examples/own_class.py:Integrator
voltroom test cloud-edges --controller examples/own_class.py:Integrator
"""

import numpy as np


class Integrator:
    def __init__(self, model):
        self.plants = model.plants
        self.q_kvar = np.zeros(len(model.plants.ids))

    def decide(self, state):
        self.q_kvar -= 2 * self.plants.rated_kva * (state.terminal_v_pu - 1.04)
        self.q_kvar = np.clip(self.q_kvar, -0.44 * self.plants.rated_kva, 0)
        each = zip(self.plants.ids, self.q_kvar.tolist(), strict=True)
        return {"pv": {plant: {"q_kvar": q_kvar} for plant, q_kvar in each}}
