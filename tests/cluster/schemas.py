"""Kubernetes objects against the schemas that ship in dask-kubernetes and kubernetes-validate."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import kubernetes_validate
import yaml

KUBERNETES_VERSIONS = ("1.31", "1.37")
CRDS = (
    Path(find_spec("dask_kubernetes").origin).parent
    / "operator/deployment/helm/dask-kubernetes-operator/crds"
)


def validate(manifest):
    """Raise a jsonschema.ValidationError for a wrong type or an unknown key at any depth."""
    if manifest["apiVersion"] != "kubernetes.dask.org/v1":
        for version in KUBERNETES_VERSIONS:
            kubernetes_validate.validate(manifest, version, strict=True)
        return
    jsonschema.Draft4Validator(_operator_schema(manifest["kind"])).validate(manifest)
    # The operator copies these into pods and a service, which the API server then checks.
    for kind, spec in _embedded(manifest["spec"]):
        validate({"apiVersion": "v1", "kind": kind, "metadata": manifest["metadata"], "spec": spec})


def _embedded(node):
    for key, value in node.items():
        if key == "service":
            yield "Service", value
        elif isinstance(value, dict):
            yield from [("Pod", value)] if "containers" in value else _embedded(value)


@cache
def _operator_schema(kind):
    text = (CRDS / f"{kind.lower()}.yaml").read_text()
    (version,) = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]["versions"]
    schema = _closed(version["schema"]["openAPIV3Schema"])
    schema["properties"].update(apiVersion={}, kind={}, metadata={"type": "object"})
    return schema


def _closed(schema):
    """Kubernetes would drop an unknown key, and with it whatever the key was meant to set."""
    closed = dict(schema)
    if "properties" in schema:
        closed["properties"] = {key: _closed(value) for key, value in schema["properties"].items()}
        closed.setdefault("additionalProperties", False)
    if "items" in schema:
        closed["items"] = _closed(schema["items"])
    return closed
