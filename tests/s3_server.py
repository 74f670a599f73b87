"""An S3 server on the loopback address."""

import logging
import os
from contextlib import contextmanager

import fsspec

BUCKET = "s3://bucket"


def environment(endpoint):
    """With these, no client looks for credentials or servers anywhere else."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


def client_options(endpoint):
    return {"endpoint_url": endpoint, "key": "made-up", "secret": "made-up"}


class Server:
    """Its buckets outlast a stop."""

    def __init__(self):
        self.port = 0
        self.start()
        self.endpoint = f"http://127.0.0.1:{self.port}"

    def start(self):
        from moto.server import ThreadedMotoServer

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = ThreadedMotoServer("127.0.0.1", self.port, verbose=False)
        self._server.start()
        self.port = self._server.get_host_and_port()[1]

    def stop(self):
        self._server.stop()


@contextmanager
def serving(monkeypatch):
    server = Server()
    for name, value in environment(server.endpoint).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", client_options(server.endpoint))
    fsspec.filesystem("s3").makedirs(BUCKET, exist_ok=True)
    try:
        yield server
    finally:
        server.stop()
