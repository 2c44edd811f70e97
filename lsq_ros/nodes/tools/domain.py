"""A DDS domain for nodes that must meet no others: the demo's, the tests' and the benchmarks'."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from lsq_ros.support.errors import InputError

# Robots use 0 to 101. These are the others whose ports lie outside Linux's ephemeral range.
DOMAINS = range(215, 232)
# The port numbering of DDS. It leaves the tenth port of each domain unused.
_FIRST_PORT = 7400
_PORTS_PER_DOMAIN = 250
_UNUSED_PORT = 9


@contextmanager
def private_domain() -> Iterator[int]:
    """Nodes that start within stay on this machine, in a domain that no other caller has."""
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        domain = _claim_domain(claim)
        wanted = {"ROS_DOMAIN_ID": str(domain), "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": ""}
        if os.environ.get("ROS_DISTRO") == "humble":
            wanted["ROS_LOCALHOST_ONLY"] = "1"
        before = {name: os.environ[name] for name in wanted if name in os.environ}
        os.environ.update(wanted)
        try:
            yield domain
        finally:
            for name in wanted:
                os.environ.pop(name, None)
            os.environ.update(before)


def _claim_domain(claim: socket.socket) -> int:
    """Binds a port of a free domain. That works as a lock, which the system releases when the process ends."""
    for domain in DOMAINS:
        if str(domain) != os.environ.get("ROS_DOMAIN_ID"):
            try:
                claim.bind(("127.0.0.1", _FIRST_PORT + _PORTS_PER_DOMAIN * domain + _UNUSED_PORT))
            except OSError:
                continue
            return domain
    raise InputError(f"The DDS domains {DOMAINS[0]} to {DOMAINS[-1]} are all taken. Wait for another demo to end.")
