"""Promises that no short run shows, read from the source's syntax tree."""

import ast
import re

from rig.needs import REPOSITORY

# Calls that are given an event's kind, and the place of that argument.
_GIVEN_A_KIND = {"Event": 0, "Latch": 0, "RateLimiter": 2}


def variables():
    """Those that the code reads, with or without a flag, and those that Compose does."""
    for module in _modules("VOLTROOM_"):
        yield from filter(re.compile(r"VOLTROOM_[A-Z_]*[A-Z]").fullmatch, _constants(module))
        for function in _nodes(module, ast.FunctionDef):
            if function.name == "_variable":  # it reads its argument behind a prefix
                (prefix,) = (text for text in _constants(function) if "VOLTROOM_" in text)
                calls = (call for call in _nodes(module, ast.Call) if _called(call) == "_variable")
                yield from (prefix + call.args[0].value for call in calls)
    compose = (REPOSITORY / "docker-compose.yml").read_text("utf-8")
    yield from (f"{name} in Compose" for name in re.findall(r"(?<!\$)\$\{(VOLTROOM_\w+)", compose))


def events():
    """Each kind, and the details that are written beside it. A * stands for a topic's name."""
    for module in _modules("|".join(_GIVEN_A_KIND)):
        for function in _nodes(module, ast.FunctionDef | ast.AsyncFunctionDef):
            for call in _nodes(function, ast.Call):
                if (place := _GIVEN_A_KIND.get(_called(call))) is None or not call.args:
                    continue
                has_details = _called(call) == "Event" and len(call.args) > 3
                for kind in _texts(call.args[place], function):
                    yield kind
                    if has_details:
                        yield from (f"{kind} {key}" for key in _keys(call.args[3], function))
        for table in _assigned("_CLEARED", module):  # conditions, with the words of their end
            yield from _keys(table, module)


def binding_limits():
    """What the `binding` of a `why` may hold."""
    file = REPOSITORY / "controllers/voltroom_controllers/optimal/explanation.py"
    module = ast.parse(file.read_text("utf-8"))
    for entry in _nodes(module, ast.Dict):
        if "limit" in (keys := [*_keys(entry, module)]):
            for limit in _texts(entry.values[keys.index("limit")], module):
                yield f"{limit} has ({', '.join(keys)})"


def _modules(pattern):
    packages = "services", "simulator", "controllers"
    files = (file for package in packages for file in (REPOSITORY / package).glob("**/*.py"))
    texts = (file.read_text("utf-8") for file in files)
    return (ast.parse(text) for text in texts if re.search(pattern, text))


def _nodes(tree, kind):
    return (node for node in ast.walk(tree) if isinstance(node, kind))


def _constants(tree):
    return (node.value for node in _nodes(tree, ast.Constant) if isinstance(node.value, str))


def _called(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def _assigned(name, scope):
    """What a name is given: by `=`, or as the first name of a loop over written rows."""
    for node in _nodes(scope, ast.Assign | ast.For):
        if isinstance(node, ast.Assign):
            if ast.unparse(node.targets[0]) == name:
                yield node.value
        elif ast.unparse(node.target).startswith(f"({name},") and isinstance(node.iter, ast.Tuple):
            yield from (row.elts[0] for row in node.iter.elts)


def _written(node, scope):
    """The literals that an expression may stand for."""
    if isinstance(node, ast.Name):
        parts = _assigned(node.id, scope)
    elif isinstance(node, ast.IfExp):
        parts = node.body, node.orelse
    elif isinstance(node, ast.BinOp):
        parts = node.left, node.right
    else:
        return [node]
    return [each for part in parts for each in _written(part, scope)]


def _texts(node, scope):
    for each in _written(node, scope):
        if isinstance(each, ast.Constant):
            yield each.value
        elif isinstance(each, ast.JoinedStr):
            yield "".join(part.value if type(part) is ast.Constant else "*" for part in each.values)


def _keys(node, scope):
    for each in _written(node, scope):
        if isinstance(each, ast.Dict):
            yield from (key.value for key in each.keys if isinstance(key, ast.Constant))
