"""A web server on loopback that can misbehave as real ones do. It ignores Range."""

import socket
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class _Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def list_directory(self, path):
        if self.server.lists:
            return super().list_directory(path)
        return self.send_error(self.server.missing)

    def do_HEAD(self):
        self.send_error(self.server.status or 405)

    def do_GET(self):
        server, path = self.server, Path(self.translate_path(self.path))
        if server.status:
            self.send_error(server.status)
        elif server.token and self.headers["Authorization"] != server.token:
            self.send_error(403)
        elif not path.exists():
            self.send_error(server.missing)
        elif server.reply == "plain" or path.is_dir():
            super().do_GET()
        else:
            content = path.read_bytes()
            self.wfile.write(
                b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n"
                + b"%x\r\n%s\r\n" % (len(content), content)
                + (b"" if server.reply == "cut short" else b"0\r\n\r\n")
            )

    do_PUT = do_POST = do_DELETE = do_GET


@contextmanager
def serving(folder):
    """Yield the server. Its attributes say how it answers, and `url` is its address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Handler, directory=folder)) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.status, server.token, server.reply = None, None, "plain"
        server.lists, server.missing = False, 404
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def refusing_url():
    """The address of a port that we hold and do not listen on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
