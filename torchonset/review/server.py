"""The routes of the page, on loopback and behind a token."""

import os
import secrets
import socket
from typing import Any

from flask import Flask, Response, abort, jsonify, request
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from torchonset.errors import TorchonsetError, UsageError
from torchonset.review import tiles
from torchonset.review.document import Conflict, reason
from torchonset.review.session import NotReady, Session
from torchonset.review.store import UnreadableLabels

HOST = "127.0.0.1"

_HEADERS = {
    "Content-Security-Policy": ("default-src 'self'; base-uri 'none'; frame-ancestors 'none'"),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# Stated here, as the types that Windows has registered can be wrong.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def create_app(session: Session, port: int, token: str) -> Flask:
    """Every path begins with the token. A cookie would also go to every other server on this machine."""
    app = Flask(__name__, static_url_path=f"/{token}/static")
    app.config["MAX_CONTENT_LENGTH"] = 4096
    _guard(app, HOST if port == 80 else f"{HOST}:{port}", token)
    _explain_errors(app)
    file = f"/{token}/files/<int(max={len(session.documents) - 1}):number>"

    @app.get(f"/{token}/")
    def page() -> Response:
        return app.send_static_file("index.html")

    @app.get(f"/{token}/status")
    def status() -> Response:
        return jsonify(session.status(request.args.get("open", type=int)))

    @app.get(file)
    def view(number: int) -> Response:
        found = session.view(number)
        return jsonify(found | {"bands": tiles.band_edges(found["rate"]).tolist()})

    @app.post(file)
    def edit(number: int) -> Response:
        if not isinstance(body := request.get_json(), dict):
            raise UsageError("an edit is a JSON object")
        return jsonify(session.edit(number, body))

    @app.get(f"{file}/tiles/<int:level>/<int:index>")
    def tile(number: int, level: int, index: int) -> Response:
        audio = session.documents[number].file.audio
        return _binary(tiles.tile(audio, session.analysis(number)[1], level, index))

    @app.get(f"{file}/sound")
    def sound(number: int) -> Response:
        start, slow = request.args.get("start", -1.0, float), request.args.get("slow", 1.0, float)
        count = request.args.get("count", 0, int)
        played = session.documents[number].file
        return _binary(tiles.sound(played.audio, start, count, slow, played.selection.channel))

    @app.post(f"/{token}/tuning/<any(start, stop, revert, resume):action>")
    def tuning(action: str) -> Response:
        actions = {"start": session.tune, "stop": session.stop_tuning}
        (actions | {"revert": session.revert, "resume": session.resume})[action]()
        return jsonify(session.status())

    return app


def _binary(data: bytes) -> Response:
    return Response(data, mimetype="application/octet-stream")


def _guard(app: Flask, host: str, token: str) -> None:
    @app.before_request
    def admit() -> None:
        # Another Host is a name that was pointed at this machine; another Origin is another site's page.
        origin = f"http://{host}"
        if request.headers.get("Host") != host or request.headers.get("Origin", origin) != origin:
            abort(403, f"this server answers only its own page, at {origin}")
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            abort(403, "open the whole address that `torchonset review` printed")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        if request.endpoint == "static" and response.status_code == 200:
            response.mimetype = _TYPES.get(request.path.rpartition(".")[2], "text/plain")
        return response


def _explain_errors(app: Flask) -> None:
    def explain(kind: type[Exception], code: int, **more: object) -> None:
        app.register_error_handler(kind, lambda error: (jsonify(error=reason(error), **more), code))

    for kind, code in ((NotReady, 202), (UsageError, 400), (Conflict, 409), (TorchonsetError, 422)):
        explain(kind, code)
    explain(UnreadableLabels, 422, can_set_aside=True)
    explain(OSError, 500)
    app.register_error_handler(HTTPException, lambda error: (jsonify(error=error.description), error.code))


def listen(port: int) -> socket.socket:
    """Port 0 is any free one."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise UsageError(f"cannot listen on port {port}: {cause}; choose another with --port") from error


def make_server(session: Session, listening: socket.socket) -> tuple[Any, str]:
    """A server to `run` and to `close`, and the address of its page."""
    port, token = listening.getsockname()[1], secrets.token_hex(16)
    server = create_server(
        create_app(session, port, token), sockets=[listening], threads=12, max_request_body_size=1 << 16
    )
    return server, f"http://{HOST}:{port}/{token}/"
