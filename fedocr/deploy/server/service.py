"""`fedocr server start`: the SuperLink on loopback, and the gateway before it."""

import os
import signal
import socket
import ssl
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import httpx
import tomli_w
import uvicorn

from fedocr.core.errors import RunError, UserError
from fedocr.core.files import write_atomic
from fedocr.core.terminal import note
from fedocr.deploy.common.options import is_loopback
from fedocr.deploy.server.certificates import LOOPBACK
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.gateway import Gateway
from fedocr.deploy.server.link import Link, last_contact

CONTACTS_SAVED_EVERY = 10


def serve(
    folder: ServerFolder, listen: str | None, max_bytes: int, gateway: bool, allow_flwr_run: bool
) -> None:
    """Until SIGTERM or Ctrl-C."""
    addresses, stop = folder.addresses, threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    with folder.only_one("start"), ExitStack() as stack:
        folder.certificates.ensure_server(addresses.host)
        listen = listen or _default_listen(addresses.host)
        public = stack.enter_context(_bind(folder, listen, addresses.port)) if gateway else None
        _bind(folder, LOOPBACK, addresses.link_port).close()
        link = Link(folder)
        process = stack.enter_context(_superlink(link, allow_flwr_run))
        while not link.is_up():
            _check_alive(process, folder)
            if stop.wait(0.2):
                return
        link.admit_sites()
        if public:
            stack.enter_context(_gateway(link, public, max_bytes))
            note(f"Listening on {listen}, port {addresses.port}. Sites use {addresses.public}.")
        else:
            note(f"Listening on {link.address} alone, for your own proxy.")
        _supervise(link, process, stop)


def _supervise(link: Link, process: subprocess.Popen[bytes], stop: threading.Event) -> None:
    folder, saved_at = link.folder, 0.0
    contacts, online = folder.read_record("contacts").get("sites", {}), set[str]()
    while not stop.wait(1):
        _check_alive(process, folder)
        with suppress(httpx.HTTPError):  # A busy SuperLink is asked again in a second.
            nodes = link.admit_sites()
            heard = {
                site.name: moment
                for site in folder.active_sites()
                if site.wire_key in nodes and (moment := last_contact(nodes[site.wire_key]))
            }
            for name in sorted(heard.keys() ^ online):
                note(f"{name} {'connected' if name in heard else 'left'}")
            due = heard and time.monotonic() - saved_at > CONTACTS_SAVED_EVERY
            contacts |= heard
            if due or heard.keys() != online:
                folder.write_record("contacts", {"sites": contacts})
                saved_at, online = time.monotonic(), set(heard)


def _check_alive(process: subprocess.Popen[bytes], folder: ServerFolder) -> None:
    if process.poll() is not None:
        raise RunError(
            f"the SuperLink ended with status {process.returncode}. "
            f"See {folder.path / 'superlink.log'}."
        )


def _default_listen(hosts: list[str]) -> str:
    has_ipv6 = any(":" in host for host in hosts)
    if all(map(is_loopback, hosts)):
        return "::1" if has_ipv6 else LOOPBACK
    return "::" if has_ipv6 else "0.0.0.0"


def _bind(folder: ServerFolder, host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        bound = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        raise UserError(
            f"cannot listen on {host}, port {port}: {os.strerror(error.errno or 0)}. Stop what "
            f"uses it, or change --listen or the port in {folder.settings_path}."
        ) from error
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound


@contextmanager
def _superlink(link: Link, allow_flwr_run: bool) -> Iterator[subprocess.Popen[bytes]]:
    folder, certificates = link.folder, link.folder.certificates
    command = [
        *(sys.executable, "-m", "fedocr.deploy.server.superlink", "--enable-supernode-auth"),
        *("--host", LOOPBACK, "--port", folder.addresses.link_port),
        *("--ssl-ca-certfile", certificates.authority, "--ssl-certfile", certificates.server),
        *("--ssl-keyfile", certificates.server_key),
        *("--superexec-auth-secret-file", folder.link_secret),
        # In process isolation nothing runs the code of an app that someone submits.
        *("--isolation", "subprocess" if allow_flwr_run else "process"),
    ]
    home = folder.path / "flower"
    connection = {"address": link.address, "root-certificates": str(certificates.authority)}
    settings = {"superlink": {"default": "fedocr", "fedocr": connection}}
    write_atomic(home / "config.toml", tomli_w.dumps(settings))
    environment = os.environ | {
        "FLWR_HOME": str(home),
        "FLWR_LOG_LEVEL": "INFO" if os.environ.get("FEDOCR_DEBUG") else "ERROR",
        "FEDOCR_SERVER": str(folder.path),
        "NO_PROXY": LOOPBACK,
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
    }
    with (
        (folder.path / "superlink.log").open("wb") as log,
        subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,  # Ctrl-C reaches the gateway, which ends things in order.
        ) as process,
    ):
        yield process


@contextmanager
def _gateway(link: Link, public: socket.socket, max_bytes: int) -> Iterator[None]:
    certificates = link.folder.certificates
    upstream = httpx.AsyncClient(
        base_url=f"https://{link.address}",
        verify=ssl.create_default_context(cafile=certificates.authority),
        limits=httpx.Limits(max_connections=100, keepalive_expiry=2),
        timeout=60,
        trust_env=False,
    )
    config = uvicorn.Config(
        Gateway(link.folder, upstream, max_bytes),
        ssl_certfile=certificates.server,
        ssl_keyfile=certificates.server_key,
        http="h11",  # It bounds the size of headers.
        ws="none",
        lifespan="off",
        log_level="error",
        server_header=False,
        timeout_keep_alive=30,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([public],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
