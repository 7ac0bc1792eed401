"""Adds to a .env file each secret that docker-compose.yml needs and the file lacks."""

import os
import re
import secrets
import sys
from pathlib import Path

NAMES = (
    "VOLTROOM_MQTT_PASSWORD",
    "VOLTROOM_INFLUX_TOKEN",
    "VOLTROOM_INFLUX_ADMIN_PASSWORD",
    "VOLTROOM_GRAFANA_PASSWORD",
    "VOLTROOM_OPERATOR_PASSWORD",
    "VOLTROOM_VIEWER_PASSWORD",
)


def main(path: Path) -> None:
    present = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    given = set(re.findall(r"^[ \t]*(?:export +)?(\w+)[ \t]*=[ \t]*\S", present, re.MULTILINE))
    if not (missing := [name for name in NAMES if name not in given]):
        return
    os.umask(0o077)
    with path.open("a", encoding="utf-8") as file:
        path.chmod(0o600)
        file.write("\n" if present and not present.endswith("\n") else "")
        file.writelines(f"{name}={secrets.token_hex(20)}\n" for name in missing)
    print(f"Wrote {len(missing)} new secrets to {path}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
