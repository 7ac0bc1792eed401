"""Opening an OpenDSS model, and preparing it to be solved step by step."""

from itertools import islice
from pathlib import Path

from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.network.feeder import refuse_too_many_buses
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.opendss.engine import Engine, in_one_line
from voltroom_simulator.readers.opendss.script import Script
from voltroom_simulator.readers.opendss.voltage_bases import settle_voltage_bases

_TOLERANCE_PU = 1e-7
_MAX_ITERATIONS = 200
"""The power flow's settings. Both are judgements: a tight tolerance keeps the solver's error out of
voltage sensitivities, and takes more iterations.
"""
_DEFAULT_HZ = 60.0  # the engine's base frequency, unless a model sets another
_PROTECTION = ("Fuse", "Recloser", "Relay")
"""These are disabled, since they would open lines without an event in Voltroom."""


def open_circuit(path: Path) -> tuple[Engine, list[str]]:
    """Return an engine that holds the model, and notes on how it was read."""
    engine, script = _built_at_one_frequency(path)
    dss, notes = engine.dss, script.notes
    try:
        engine.run(f"set mode=snapshot tolerance={_TOLERANCE_PU} maxiterations={_MAX_ITERATIONS}")
        _make_disabled_switches_open(engine)
        engine.run("makebuslist")
        refuse_too_many_buses(path.name, dss.Circuit.NumNodes(), "nodes")
        notes += settle_voltage_bases(engine, script.sets_voltage_bases)
        notes += _base_frequency_notes(engine)
        protection = [name for kind in _PROTECTION for name in engine.names(kind)]
        for name in protection:
            engine.select(name).Enabled(False)
        dss.Solution.BuildYMatrix(2, True)
    except engine.DssError as error:
        raise InputError(f"{path.name}: {in_one_line(error)}") from None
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


def _built_at_one_frequency(path: Path) -> tuple[Engine, Script]:
    """Run the model. A source gives no voltage unless the circuit is solved at its frequency.

    So a model that names its frequency for only one of the two is run again with it as the base.
    """
    base_hz = None
    while True:
        engine = Engine()
        dss, script = engine.dss, Script(engine)
        if base_hz:
            engine.run(f"set defaultbasefrequency={base_hz}")
            script.notes.append(
                f"The model is read at {base_hz:g} Hz, though its base frequency is "
                f"{_DEFAULT_HZ:g} Hz. Put Set DefaultBaseFrequency={base_hz:g} before New Circuit."
            )
        script.run(path)
        if not dss.Basic.NumCircuits():
            raise InputError(f'{path.name} has no "New Circuit". Name the model\'s master file.')
        dss.Vsources.First()
        source_hz, solved_hz = dss.Vsources.Frequency(), dss.Solution.Frequency()
        if source_hz == solved_hz:
            return engine, script
        if base_hz or _DEFAULT_HZ not in (source_hz, solved_hz):
            raise InputError(
                f"{path.name}: its source is at {source_hz:g} Hz and its base frequency is "
                f"{solved_hz:g} Hz, so the source gives no voltage. Give one frequency, with "
                "Set DefaultBaseFrequency before New Circuit."
            )
        base_hz = solved_hz if source_hz == _DEFAULT_HZ else source_hz


def _base_frequency_notes(engine: Engine) -> list[str]:
    """Note reactances that the engine rescales. Of lines and transformers, the first is checked."""
    dss = engine.dss
    solved_hz = dss.Solution.Frequency()
    base_hz = {}
    for kind, most in (("LineCode", None), ("Line", 1), ("Transformer", 1)):
        dss.Circuit.SetActiveClass(kind)
        for name in islice(engine.each(dss.ActiveClass), most):
            base_hz[f"{kind}.{name}"] = float(dss.Properties.Value("basefreq"))
    if not (others := [name for name, hz in base_hz.items() if hz != solved_hz]):
        return []
    return [
        f"The model is solved at {solved_hz:g} Hz, but the base frequency of {some_of(others)} is "
        f"{base_hz[others[0]]:g} Hz, so reactances are scaled. If that is not meant, put "
        f"Set DefaultBaseFrequency={solved_hz:g} before New Circuit, and correct any BaseFreq."
    ]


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
