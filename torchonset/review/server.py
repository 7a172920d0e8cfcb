"""The routes of the page, on loopback and behind a token."""

import mimetypes
import secrets
import socket
from typing import Any

from flask import Flask, Response, abort, request
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from torchonset.errors import TorchonsetError, UsageError, message_of
from torchonset.review import tiles
from torchonset.review.document import Conflict, Interrupted, Progress
from torchonset.review.session import Session

HOST = "127.0.0.1"
_BINARY = "application/octet-stream"

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def create_app(session: Session, port: int, token: str) -> Flask:
    """Make the routes. Every path begins with the token, as a cookie would go to every local server."""
    # Windows may have another type registered, with which a browser would refuse to run the scripts.
    mimetypes.add_type("text/javascript", ".js")
    app = Flask(__name__, static_url_path=f"/{token}/static")
    _guard(app, HOST if port == 80 else f"{HOST}:{port}", token)
    for kind in (TorchonsetError, OSError, Interrupted, HTTPException):
        app.register_error_handler(kind, _explained)
    file = f"/{token}/files/<int(max={len(session.documents) - 1}):number>"

    def while_waited_for() -> Progress:
        return session.while_wanted(request.environ.get("waitress.client_disconnected", bool))

    app.add_url_rule(f"/{token}/", "page", lambda: app.send_static_file("index.html"))

    @app.get(f"/{token}/status")
    def status() -> dict[str, Any]:
        return session.status(request.args.get("open", -1, int))

    @app.get(file)
    def view(number: int) -> dict[str, Any]:
        found = session.documents[number].view(while_waited_for())
        return found | {"bands": tiles.band_edges(found["rate"]).tolist()}

    @app.post(file)
    def edit(number: int) -> dict[str, Any]:
        if not isinstance(body := request.get_json(), dict):
            raise UsageError("an edit is a JSON object")
        found = session.documents[number].edit(body, while_waited_for())
        session.tuner.clear_message()
        if body.get("action") == "check":  # fine-tuning is likely to follow
            session.tuner.prepare()
        return found

    @app.get(f"{file}/tiles/<int:level>/<int:index>")
    def tile(number: int, level: int, index: int) -> Response:
        document = session.documents[number]
        _, analysis, _, digest = document.detect(while_waited_for())
        return Response(tiles.tile(document.file.audio, analysis, level, index, digest), mimetype=_BINARY)

    @app.get(f"{file}/sound")
    def sound(number: int) -> Response:
        start, slow = request.args.get("start", -1.0, float), request.args.get("slow", 1.0, float)
        count, played = request.args.get("count", 0, int), session.documents[number].file
        return Response(tiles.sound(played.audio, start, count, slow, played.selection), mimetype=_BINARY)

    @app.post(f"/{token}/tuning/<any(start, stop):action>")
    def tuning(action: str) -> dict[str, Any]:
        getattr(session.tuner, action)()
        return session.status()

    @app.post(f"/{token}/model")
    def model() -> dict[str, Any]:
        session.use(session.models.offered.get(request.args["identity"]) or abort(404, "no such model"))
        return session.status()

    return app


def _guard(app: Flask, host: str, token: str) -> None:
    """Refuse requests that do not come from the page, and keep other sites from reading the replies."""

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
        return response


def _explained(error: Any) -> tuple[dict[str, Any], int]:
    """Turn an error into a reply. After 202, the page asks again."""
    if isinstance(error, HTTPException):
        return {"error": error.description}, error.code or 500
    codes = {Interrupted: 202, UsageError: 400, Conflict: 409, TorchonsetError: 422, OSError: 500}
    code = next(code for kind, code in codes.items() if isinstance(error, kind))
    return {"error": message_of(error), "answers": getattr(error, "answers", [])}, code


def listen(port: int) -> socket.socket:
    """Open a socket on loopback. Port 0 is any free one."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise UsageError(
            f"cannot listen on port {port}: {error.strerror}; choose another with --port"
        ) from error


def make_server(session: Session, listening: socket.socket) -> tuple[Any, str]:
    """Make a server to `run` and to `close`, and the address of its page."""
    port, token = listening.getsockname()[1], secrets.token_hex(16)
    # Looking ahead lets a detection notice that the page no longer waits for it.
    options: Any = {"threads": 12, "channel_request_lookahead": 1, "max_request_body_size": 1 << 16}
    server = create_server(create_app(session, port, token), sockets=[listening], **options)
    return server, f"http://{HOST}:{port}/{token}/"
