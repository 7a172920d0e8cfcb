"""A web server on loopback that fails in the ways that real ones do."""

import hashlib
import http.server
import threading
import time
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit


class _Handler(http.server.SimpleHTTPRequestHandler):
    def __init__(self, request, address, server):
        super().__init__(request, address, server, directory=server.root)

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET(with_body=False)

    def do_GET(self, with_body=True):
        web, url = self.server, urlsplit(self.path)  # As a proxy, it gets a whole URL.
        web.requests.append((self.command, self.path, self.headers["Range"]))
        name = web.by_query.get(url.query, unquote(url.path[1:]))
        if web.failures[name] > 0:
            web.failures[name] -= 1
            return self.send_error(500)
        if not (path := web.root / name).is_file():
            self.path = url.path
            return super().do_GET() if with_body else super().do_HEAD()
        data = whole = path.read_bytes()
        if is_range := web.ranges and self.headers["Range"]:
            data = whole[int(self.headers["Range"][6:].partition("-")[0]) :]
        self.send_response(206 if is_range else 200)
        self.send_header("Content-Length", str(len(data)))
        if web.version == "ETag":
            self.send_header("ETag", f'"{hashlib.sha256(whole).hexdigest()}"')
        elif web.version == "Last-Modified":
            self.send_header("Last-Modified", self.date_time_string(path.stat().st_mtime))
        self.end_headers()
        if with_body:
            web.drops -= 1
            data = data[: len(data) // 2] if web.drops >= 0 else data
            for start in range(0, len(data), 20_000):
                self.wfile.write(data[start : start + 20_000])
                time.sleep(web.pause)
        return None


class WebServer(http.server.ThreadingHTTPServer):
    """Serves the files in `root`.

    Attributes:
        drops: How many of the next downloads end half way.
        failures: By a file's or folder's name, how many of the next requests get a 500.
        by_query: The file that each query stands for, whatever the path.
        version: The header that gives a file's version, if any.
        pause: Seconds to wait after each 20 kB.
    """

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root, self.url = Path(root), f"http://127.0.0.1:{self.server_port}"
        self.requests, self.failures, self.by_query = [], Counter(), {}
        self.drops, self.pause, self.ranges, self.version = 0, 0, False, "ETag"
        self.root.mkdir(exist_ok=True)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *_):
        """A client may hang up at any time."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
