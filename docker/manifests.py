"""The Kubernetes base as kubectl builds it, and what a kubelet would run from it."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from docker.buildah import ROOT, Container

BASE = ROOT / "deploy/kubernetes"
SERVICES = ("agent", "refitter", "sampler")


class Pod(NamedTuple):
    """`probes` has the port and path of each probe."""

    container: Container
    probes: Sequence[tuple[int, str]]
    before_stop: Sequence[str]


def build(folder: Path = BASE) -> dict[tuple[str, str], Any]:
    """Each resource, by its kind and name."""
    text = subprocess.check_output(["kubectl", "kustomize", folder])
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text)}


def pods(resources: Mapping[tuple[str, str], Any], secret: Mapping[str, str]) -> dict[str, Pod]:
    return {name: _pod(resources, resources["Deployment", f"lensq-{name}"], secret) for name in SERVICES}


def _pod(resources: Mapping[tuple[str, str], Any], deployment: Any, secret: Mapping[str, str]) -> Pod:
    (spec,) = deployment["spec"]["template"]["spec"]["containers"]
    env: dict[str, str] = {}
    for source in spec["envFrom"]:
        env |= resources["ConfigMap", source["configMapRef"]["name"]]["data"]
    for variable in spec["env"]:
        reference = variable["valueFrom"]["secretKeyRef"]
        if reference["key"] in secret or not reference.get("optional"):
            env[variable["name"]] = secret[reference["key"]]
    mounts = [mount["mountPath"] for mount in spec["volumeMounts"]]
    ports = {port["name"]: port["containerPort"] for port in spec["ports"]}
    probes = [spec[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
    return Pod(
        Container(
            spec["args"], env, scratch=mounts if spec["securityContext"]["readOnlyRootFilesystem"] else None
        ),
        [(ports[probe["port"]], probe["path"]) for probe in probes],
        spec["lifecycle"]["preStop"]["exec"]["command"] if "lifecycle" in spec else (),
    )
