"""Who may write. Modbus has no authentication, so a client's address is all there is to go by."""

from ipaddress import IPv6Address, ip_address, ip_network

from voltroom_simulator.base.errors import InputError


class Writers:
    """Loopback, and the addresses or networks in a comma-separated list."""

    def __init__(self, listed: str | None) -> None:
        self.networks = []
        for entry in (listed or "").replace(",", " ").split():
            try:
                self.networks.append(ip_network(entry, strict=False))
            except ValueError:
                raise InputError(
                    f'--modbus-writers: "{entry}" is not an address or a network. '
                    "Write them as 192.168.1.20,10.0.0.0/24."
                ) from None

    def include(self, peer: str) -> bool:
        address = ip_address(peer.partition("%")[0])
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        return address.is_loopback or any(address in network for network in self.networks)
