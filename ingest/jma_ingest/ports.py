"""Open a port to listen on, and say why if the system refuses it."""

import os
import socket

from jma_config.values import SettingsError, host_and_port


def listen_on(address: str) -> socket.socket:
    """Return a socket that listens at HOST:PORT. Raise SettingsError, with the cause, if none can."""
    host, port = host_and_port(address)
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        # Python adds the address to the system's words. A host that is unknown has a negative number.
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SettingsError(f"cannot listen on {address}: {cause}") from None
