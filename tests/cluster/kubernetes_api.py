"""A stand-in for the Kubernetes API and the Dask operator, for the real KubeCluster to talk to.

It runs no pods. Every DaskCluster's service leads to one real scheduler on loopback.
"""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from tests.cluster.harness import LOOPBACK

READY = [{"type": name, "status": "True"} for name in ("Ready", "ContainersReady")]
PODS = {"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}
DISCOVERY = {
    "/version": {"gitVersion": "v1.33.0"},
    "/api": {"versions": ["v1"]},
    "/api/v1": {"resources": [PODS]},
    "/apis": {"groups": []},
}


class KubernetesApi(ThreadingHTTPServer):
    def __init__(self, scheduler_port):
        super().__init__((LOOPBACK, 0), _Handler)
        self.scheduler_port = scheduler_port
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.objects = {}  # (plural, name): object
        self.changes = []  # (method, plural, body)
        self.has_room = True

    def kubeconfig(self):
        return {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [
                {"name": "test", "cluster": {"server": f"http://{LOOPBACK}:{self.server_port}"}}
            ],
            "users": [{"name": "test", "user": {"token": "dummy"}}],
        }

    def add(self, plural, name, **fields):
        self.objects[plural, name] = {"metadata": {"name": name, "namespace": "default"}, **fields}

    def create_cluster(self, name, spec):
        self.add("daskclusters", name, spec=spec, status={"phase": "Running"})
        self.add("daskworkergroups", f"{name}-default", spec={"worker": spec["worker"]})
        if self.has_room:
            self.add("pods", f"{name}-scheduler", status={"phase": "Running", "conditions": READY})
        ports = [
            {"name": key, "port": self.scheduler_port} for key in ("tcp-comm", "http-dashboard")
        ]
        self.add(
            "services",
            f"{name}-scheduler",
            spec={"type": "LoadBalancer", "ports": ports, "selector": {"cluster": name}},
            status={"loadBalancer": {"ingress": [{"ip": LOOPBACK}]}},
        )


class _Handler(BaseHTTPRequestHandler):
    def handle_request(self):
        path = urlsplit(self.path).path.rstrip("/")
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        found = DISCOVERY.get(path) or self.answer(
            *path.split("/default/")[1].split("/"), body=body
        )
        text = json.dumps(found or {"message": "not found"}).encode()
        self.send_response(200 if found else 404)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_POST = do_PATCH = do_DELETE = handle_request

    def answer(self, plural, name=None, *, body):
        api = self.server
        if self.command == "POST":
            api.changes.append(("POST", plural, body))
            if plural == "daskclusters":
                api.create_cluster(body["metadata"]["name"], body["spec"])
            return body
        if name is None:
            return {
                "items": [each for (kind, _), each in list(api.objects.items()) if kind == plural]
            }
        found = api.objects.get((plural, name))
        if found and self.command != "GET":
            api.changes.append((self.command, plural, body))
            if self.command == "DELETE":
                del api.objects[plural, name]
            else:
                found.update(body)
        return found

    def log_message(self, *_):
        pass
