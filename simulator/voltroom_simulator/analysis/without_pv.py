"""Notes on limits that a feeder passes before it has any PV."""

import numpy as np

from voltroom_simulator.devices.grid import Grid

_NOTICEABLE_PU = 5e-4
"""A voltage must be this far out to be noted, so that it shows in three decimals."""


def notes_without_pv(grid: Grid, band_pu: tuple[float, float], load_scale: float) -> list[str]:
    """Describe the grid's last solution, which had no PV, if it is out of band or overloaded."""
    feeder, (low_pu, high_pu), notes = grid.feeder, band_pu, []
    v_pu = np.where(grid.energised, grid.measured.v_pu, np.nan)
    start = "With no PV and " + ("its load" if load_scale == 1 else f"{load_scale:g} of its load")
    for side, bus, is_out in (
        ("above", np.nanargmax(v_pu), np.nanmax(v_pu) > high_pu + _NOTICEABLE_PU),
        ("below", np.nanargmin(v_pu), np.nanmin(v_pu) < low_pu - _NOTICEABLE_PU),
    ):
        if is_out:
            notes.append(
                f"{start}, the feeder rests at {v_pu[bus]:.3f} pu at bus {feeder.bus_ids[bus]}, "
                f"{side} the band of {low_pu:g} to {high_pu:g}. Inverters may not be able to "
                "correct that. Check its taps and base voltages, or give another --band."
            )
    loading_pct = np.nan_to_num(grid.branch_flows()[1])
    if count := np.count_nonzero(loading_pct > 100):
        others = f", the worst of {count:,} that are overloaded" if count > 1 else ""
        notes.append(
            f"{start}, branch {feeder.branch_names[loading_pct.argmax()]} carries "
            f"{loading_pct.max():.0f} % of its rating{others}. PV relieves that only in sunshine."
        )
    return notes
