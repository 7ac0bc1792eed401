"""Who may watch and who may operate. The console and the embedded broker share these accounts."""

import ipaddress
import os
import secrets
import socket
from dataclasses import dataclass, field
from typing import Literal, Self

from voltroom_simulator.base.errors import InputError

Role = Literal["viewer", "operator"]

MIN_PASSWORD_LENGTH = 8
"""A judgement: the customary minimum, which refuses only the weakest passwords."""
_VARIABLES = {"operator": "VOLTROOM_OPERATOR_PASSWORD", "viewer": "VOLTROOM_VIEWER_PASSWORD"}


@dataclass(frozen=True)
class Accounts:
    """Passwords by user name. With none, everybody is an operator."""

    passwords: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def from_environment(cls) -> Self:
        passwords = {user: os.environ[name] for user, name in _VARIABLES.items() if os.getenv(name)}
        for user, password in passwords.items():
            if len(password) < MIN_PASSWORD_LENGTH:
                raise InputError(
                    f"{_VARIABLES[user]} needs at least {MIN_PASSWORD_LENGTH} characters."
                )
        if len(set(passwords.values())) < len(passwords):
            raise InputError(f"{' and '.join(_VARIABLES.values())} must differ.")
        return cls(passwords)

    def role_of(self, user: str | None, password: str | None) -> Role | None:
        """The role that these credentials give, or None if they are wrong."""
        if not self.passwords:
            return "operator"
        expected = self.passwords.get(user or "")
        if not expected or not secrets.compare_digest(_bytes(expected), _bytes(password or "")):
            return None
        return "viewer" if user == "viewer" else "operator"

    def check_may_listen(self, host: str, what: str) -> None:
        """Refuse to open a port to the network with no password on it."""
        if not self.passwords and not is_loopback(host):
            raise InputError(
                f"{what} would be open to anyone who can reach {host or 'this machine'}. "
                f"Set {_VARIABLES['operator']}, and {_VARIABLES['viewer']} for those who only "
                "watch; or stay on 127.0.0.1."
            )


def is_loopback(host: str) -> bool:
    """Whether every address of this host is on loopback."""
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(each[4][0]).is_loopback for each in found)


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
