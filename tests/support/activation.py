"""Socket activation, as systemd does it."""

from lab.wire import Address


def activated(*listeners):
    """The launcher and the descriptors for starting as systemd would."""
    fds = [listener.fileno() for listener in listeners]
    moves = " ".join(f"{3 + index}<&{fd}" for index, fd in enumerate(fds))
    script = f'LISTEN_PID=$$ LISTEN_FDS={len(fds)} exec "$@" {moves}'
    return {"launcher": ["bash", "-c", script, "bash"], "inherited": fds}


def address_of(listener):
    return Address(listener.getsockname()[1])
