"""A real S3 server on loopback, and the settings that keep every client there."""

import os
import re
import shutil
import socket
import subprocess
import time
from functools import cache
from pathlib import Path

KEY, SECRET = "torchonset-test-key", "torchonset-test-secret"


def keep_clients_on_loopback():
    """Without an endpoint, botocore would ask a cloud's metadata address for credentials, and then Amazon."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        endpoint = f"http://127.0.0.1:{free.getsockname()[1]}"
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        del os.environ[name]
    os.environ.update(
        FSSPEC_S3_ENDPOINT_URL=endpoint,
        AWS_ENDPOINT_URL=endpoint,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=SECRET,
        AWS_DEFAULT_REGION="us-east-1",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_MAX_ATTEMPTS="1",  # so that it is torchonset that retries
        AWS_REQUEST_CHECKSUM_CALCULATION="when_required",
        AWS_RESPONSE_CHECKSUM_VALIDATION="when_required",
        NO_PROXY="127.0.0.1",
        RAY_USAGE_STATS_ENABLED="0",
        HF_HUB_OFFLINE="1",
        HF_DATASETS_OFFLINE="1",
        HF_HUB_DISABLE_TELEMETRY="1",
    )


@cache
def find_rclone():
    installed = Path(__file__).parents[1] / ".venv" / "rclone" / "bin"
    if rclone := shutil.which("rclone", path=installed) or shutil.which("rclone"):
        version = re.search(r"v(\d+)\.(\d+)", subprocess.check_output([rclone, "version"], text=True))
        return rclone if tuple(map(int, version.groups())) >= (1, 70) else None
    return None


class Server:
    """Serves the folders in `root` as buckets, at the endpoint that the clients were given."""

    def __init__(self, root, public_port=None):
        """With a `public_port`, it listens there instead, and asks for no credentials."""
        self.root, self._is_public = Path(root), bool(public_port)
        self.port = public_port or int(os.environ["FSSPEC_S3_ENDPOINT_URL"].rpartition(":")[2])

    def start(self):
        command = [find_rclone(), "serve", "s3", self.root, "--addr", f"127.0.0.1:{self.port}"]
        # Tests change the folder behind its back. With no cache time at all, it would spin on a core.
        command += ["--config", os.devnull, "--dir-cache-time", "10ms"]
        command += [] if self._is_public else ["--auth-key", f"{KEY},{SECRET}"]
        # It would take the AWS settings for its own.
        self._process = subprocess.Popen(
            command, stderr=subprocess.DEVNULL, env={"HOME": str(self.root.parent)}
        )
        while self._process.poll() is None:
            try:
                return socket.create_connection(("127.0.0.1", self.port)).close()
            except OSError:
                time.sleep(0.02)
        raise RuntimeError("rclone did not start")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
