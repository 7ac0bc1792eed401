"""What a user's program can depend on, as one line for each promise."""

import inspect
import re
from dataclasses import fields
from enum import EnumType

from pydantic import BaseModel, TypeAdapter
from typer.main import get_command

import voltroom
from rig.manual import PAGES
from rig.needs import REPOSITORY
from voltroom.cli import app
from voltroom.console.service import make_app
from voltroom.messages.actions import Action, Request
from voltroom.process.health import METRICS
from voltroom_controllers.registry import NAMES
from voltroom_simulator.model.state import State
from voltroom_simulator.readers.feeders.loading import BUILT_IN_KV
from voltroom_simulator.readers.feeders.toml_feeder import FeederFile
from voltroom_simulator.scenario.controller import PRESETS, FixedCurves
from voltroom_simulator.scenario.reading import BUILT_IN
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.planning.hosting.options import HostingOptions
from voltroom_studies.planning.siting.options import SiteOptions
from voltroom_studies.planning.sizing.options import SizeOptions

# The other members of these classes are for Voltroom's own use.
PUBLIC_METHODS = {
    "LiveFeeder": ("step", "act", "summary", "assert_expectations"),
    "Simulation": ("apply", "advance", "take_events"),
}
PUBLIC_ATTRIBUTES = {
    "LiveFeeder": (
        *("state", "events", "name", "addresses"),
        *("has_controller", "mqtt_port", "modbus_port"),
    ),
    "Simulation": ("state", "finished"),
}
FORMATS = {
    "scenario": Scenario,
    "feeder": FeederFile,
    "curves": FixedCurves,
    "setpoints": voltroom.Setpoints,
    "request": Request,
    "action": Action,
    "study_hosting": HostingOptions,
    "study_site": SiteOptions,
    "study_size": SizeOptions,
}


def python_names():
    for name in voltroom.__all__:
        yield name
        public = getattr(voltroom, name)
        if not (inspect.isclass(public) and issubclass(public, Exception | BaseModel)):
            yield from _arguments(name, public)
        for method in PUBLIC_METHODS.get(name, ()):
            yield from _arguments(f"{name}.{method}", getattr(public, method))
    with voltroom.LiveFeeder("demo") as feeder:
        simulation = voltroom.Simulation(voltroom.load_scenario())
        for name, instance in (("LiveFeeder", feeder), ("Simulation", simulation)):
            yield from (f"{name}.{a}" for a in PUBLIC_ATTRIBUTES[name] if hasattr(instance, a))
    manual = (REPOSITORY / "docs" / "python.md").read_text("utf-8")
    yield from (f"State.{each.name}" for each in fields(State) if f"`{each.name}`" in manual)


def _arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    yield f"{name} requires ({', '.join(required)})"  # so that a new required one is a change
    for place, parameter in enumerate(parameters, 1):
        where = f"argument {place}" if parameter.kind < parameter.KEYWORD_ONLY else "keyword"
        is_plain = isinstance(parameter.default, str | int | float | tuple | None)
        yield f"{name} {where} {parameter.name}" + is_plain * f" = {parameter.default!r}"


def commands(command=None, name="voltroom"):
    command = command or get_command(app)
    yield f"{name} requires ({', '.join(p.name for p in command.params if p.required)})"
    for parameter in command.params:
        default = "" if parameter.default is None else f" = {parameter.default}"
        for flag in (*parameter.opts, *parameter.secondary_opts):
            yield f"{name} {flag}{default}"
        if isinstance(choices := parameter.type_descriptor.annotation, EnumType):
            yield from (f"{name} {parameter.opts[0]} takes {each.value}" for each in choices)
        if parameter.envvar:
            yield f"{name} {parameter.opts[0]} from {parameter.envvar}"
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{name} {word}")


def built_in_names():
    scenarios = [file.stem for file in BUILT_IN.glob("*.toml")]
    kinds = {"scenario": scenarios, "feeder": BUILT_IN_KV, "controller": NAMES, "curves": PRESETS}
    return (f"{kind} {name}" for kind, names in kinds.items() for name in names)


def routes():
    for route in make_app(None, None, None).routes:
        yield from (f"{method} {route.path}" for method in getattr(route, "methods", ()))


def metrics():
    return (f"voltroom_{name}" for name in METRICS)


def accepted_keys():
    """The keys of what users write, with their defaults and choices."""
    for name, kind in FORMATS.items():
        schema = TypeAdapter(kind).json_schema()
        yield from _keys(name, schema, schema.get("$defs", {}))


def _keys(path, schema, definitions):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        if name == "PlantCommand" and not path.startswith("setpoints"):
            yield f"{path} takes a plant's entry of the setpoints"
        else:
            yield from _keys(path, definitions[name], definitions)
    if isinstance(schema.get("default"), str | int | float | list) and schema["default"] != []:
        yield f"{path} = {schema['default']}"
    yield from (f"{path} takes {choice}" for choice in schema.get("enum", ()))
    forms = schema.get("anyOf", ())
    if any("$ref" in form for form in forms) and any(f.get("format") == "path" for f in forms):
        yield path  # a file's name is still taken, beside a table
    inside = schema.get("items"), schema.get("additionalProperties")
    for each in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *inside):
        if isinstance(each, dict):
            yield from _keys(path, each, definitions)
    if keys := schema.get("properties"):
        verbs = keys["do"].get("enum") or [keys["do"]["const"]] if "do" in keys else [None]
        for table in (f"{path}[{verb}]" if verb else path for verb in verbs):
            yield f"{table} requires ({', '.join(sorted(schema.get('required', ())))})"
            for key, each in keys.items():
                if key != "do":
                    yield from list(_keys(f"{table}.{key}", each, definitions)) or [
                        f"{table}.{key}"
                    ]


def registers():
    """From their page, which other tests hold to the code and to an independent client."""
    page = next(page for page in PAGES if page.name == "registers.md").read_text("utf-8")
    feeder, _, inverter = page.partition("## An inverter")
    inverter, _, meter = inverter.partition("## A meter")
    for unit, text in (("feeder", feeder), ("inverter", inverter), ("meter", meter)):
        for row in re.findall(r"^\| (\d+ \|.*) \|$", text, re.M):
            cells = [cell.strip(" `") for cell in row.split("|")]
            kept = cells[:-1] if unit == "feeder" else cells  # without the description
            yield " ".join([unit, *filter(None, kept)])
