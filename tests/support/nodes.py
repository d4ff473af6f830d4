"""Our own nodes as real processes, on free ports. A setting is `section.key=value`, and the later one wins."""

from contextlib import contextmanager

from ims_stack.address import Address
from tests.support.programs import lone_gateway, prioshare


def as_flags(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def free_lab_ports(host="127.0.0.1"):
    """The flags for `prioshare lab`."""
    listeners = ("pcscf.listen", "as.listen", "lab.scscf", "lab.group_server")
    return as_flags(*(f"{key}=udp:{Address(host, 0)}" for key in listeners), "policy.listen=127.0.0.1:0")


@contextmanager
def ready_lab(*flags, host="127.0.0.1"):
    with prioshare("lab", *free_lab_ports(host), *flags) as lab:
        lab.wait_for("The lab is ready")
        yield lab


@contextmanager
def running_policy(*settings):
    """`prioshare policy`, with Diameter on its `port` and `address`."""
    with prioshare("policy", "--listen", "127.0.0.1:0", *as_flags(*settings)) as policy:
        policy.port = int(policy.wait_for(r"listening on .*:(\d+)")[1])
        policy.address = f"127.0.0.1:{policy.port}"
        yield policy


@contextmanager
def running_gateway(policy):
    """A gateway that has attached 127.0.0.1."""
    with lone_gateway(policy.port) as gateway:
        gateway.wait_for("Default bearer .* is created")
        yield gateway
