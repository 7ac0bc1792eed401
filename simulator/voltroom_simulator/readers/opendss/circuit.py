"""Opening an OpenDSS model, and preparing it to be solved step by step."""

from pathlib import Path

from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.network.feeder import refuse_too_many_buses
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.opendss.engine import Engine, in_one_line
from voltroom_simulator.readers.opendss.script import Script

_TOLERANCE_PU = 1e-7
_MAX_ITERATIONS = 200
"""The power flow's settings. Both are judgements: a tight tolerance keeps the solver's error out of
voltage sensitivities, and takes more iterations.
"""
_PROTECTION = ("Fuse", "Recloser", "Relay")
"""These are disabled, since they would open lines without an event in Voltroom."""


def open_circuit(path: Path) -> tuple[Engine, list[str]]:
    """Return an engine that holds the model, and notes on how it was read."""
    engine = Engine()
    dss, script = engine.dss, Script(engine)
    script.run(path)
    if not dss.Basic.NumCircuits():
        raise InputError(f'{path.name} has no "New Circuit". Name the model\'s master file.')
    try:
        engine.run(f"set mode=snapshot tolerance={_TOLERANCE_PU} maxiterations={_MAX_ITERATIONS}")
        _make_disabled_switches_open(engine)
        engine.run("makebuslist")
        refuse_too_many_buses(path.name, dss.Circuit.NumNodes(), "nodes")
        _find_voltage_bases(engine, path, script.sets_voltage_bases)
        protection = [name for kind in _PROTECTION for name in engine.names(kind)]
        for name in protection:
            engine.select(name).Enabled(False)
        dss.Solution.BuildYMatrix(2, True)
    except engine.DssError as error:
        raise InputError(f"{path.name}: {in_one_line(error)}") from None
    notes = script.notes
    if script.redefined:
        notes.append(f"Defined twice, and the later values hold: {some_of(script.redefined)}.")
    if protection:
        notes.append(f"Protection does not operate: {some_of(protection)}.")
    return engine, notes


def paths_named_in(master: Path) -> set[Path]:
    """Return the scripts, data files and folders that a model names, at any depth.

    The model is run to find them, because its commands may change the folder or set variables.
    """
    script = Script(Engine())
    script.run(master)
    return script.named_paths


def _make_disabled_switches_open(engine: Engine) -> None:
    """Turn disabled switches into open ones. Many models write a tie so, and it can then close."""
    dss = engine.dss
    engine.run("makebuslist")
    nodes = set(dss.Circuit.AllNodeNames())
    for index in range(dss.Lines.Count()):
        dss.Lines.Idx(index + 1)
        line = dss.CktElement
        if line.Enabled() or not dss.Lines.IsSwitch():
            continue
        phases = range(1, line.NumPhases() + 1)
        ends = (split_connection(bus.lower()) for bus in line.BusNames())
        if all(f"{bus}.{node}" in nodes for bus, given in ends for node in given or phases):
            line.Enabled(True)
            line.Open(1, 0)
            line.Open(2, 0)


def _find_voltage_bases(engine: Engine, path: Path, has_bases: bool) -> None:
    dss = engine.dss
    for bus in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(bus)
        if dss.Bus.kVBase() > 0:
            continue
        if not has_bases:
            raise InputError(
                f'{path.name}: bus "{dss.Bus.Name()}" has no base voltage. End the model with '
                "Set VoltageBases=[…], which lists its line-to-line kV, and CalcVoltageBases."
            )
        engine.run("calcvoltagebases")
        return
