"""Topic names: `voltroom/<feeder>/<kind>`."""

EVERY_FEEDER = "+"


def topic(feeder: str, kind: str) -> str:
    return f"voltroom/{feeder}/{kind}"


def feeder_and_kind(name: str) -> tuple[str, str]:
    _, feeder, kind = name.split("/", 2)
    return feeder, kind
