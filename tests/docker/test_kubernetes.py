"""What can be checked without a cluster. `python -m docker.check` runs the pods' commands."""

import os
import re
import shutil
from collections import defaultdict

import kubernetes_validate
import psycopg
import pytest

import lensq
from docker import manifests
from lensq_services import cli

PAGE = (manifests.BASE.parents[1] / "docs/tasks/deployment.md").read_text()


@pytest.fixture(scope="module")
def resources():
    if not shutil.which("kubectl") and not os.environ.get("CI"):
        pytest.skip("install kubectl")
    return manifests.build()


@pytest.mark.parametrize("version", ["1.27", "1.34"])
def test_every_resource_fits_its_schema(resources, version):
    for resource in resources.values():
        kubernetes_validate.validate(resource, version, strict=True)
    misspelt = resources["Service", "lensq-sampler"] | {"spec": {"selectors": {}}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, version, strict=True)


@pytest.mark.parametrize("name", manifests.SERVICES)
def test_a_pod_is_confined_and_outlasts_its_own_stop(resources, name):
    spec = resources["Deployment", f"lensq-{name}"]["spec"]["template"]["spec"]
    pod = manifests.pods(resources, defaultdict(str))[name]
    dockerfile = (manifests.BASE.parents[1] / "docker/Dockerfile").read_text()
    assert f"USER {spec['securityContext']['runAsUser']}:" in dockerfile and pod.container.scratch == ["/tmp"]
    command, *arguments = pod.container.arguments
    settings = cli.lensq.commands[command].make_context(command, arguments).params
    assert {port for port, _ in pod.probes} == {int(settings["http"].rpartition(":")[2])}
    pause = int(pod.before_stop[-1]) if pod.before_stop else 0
    assert pause + settings["stop_timeout"] < spec["terminationGracePeriodSeconds"]


def test_each_variable_is_read_and_each_secret_is_a_reference(resources):
    (plain,) = (each["data"] for (kind, _), each in resources.items() if kind == "ConfigMap")
    assert not any(re.search("PASSWORD|TOKEN", name) for name in plain) and "Secret" not in dict(
        resources.keys()
    )
    known = {each.envvar for name in manifests.SERVICES for each in cli.lensq.commands[name].params}
    for name in manifests.SERVICES:
        (container,) = resources["Deployment", f"lensq-{name}"]["spec"]["template"]["spec"]["containers"]
        assert {*plain, *(each["name"] for each in container["env"] if "valueFrom" in each)} <= {
            *known,
            "PGPASSWORD",
        }


def test_the_service_the_budget_and_the_autoscaler_find_the_sampler(resources):
    def spec(kind):
        return resources[kind, "lensq-sampler"]["spec"]

    labels = spec("Deployment")["template"]["metadata"]["labels"]
    assert spec("Service")["selector"] == spec("PodDisruptionBudget")["selector"]["matchLabels"] == labels
    assert spec("HorizontalPodAutoscaler")["scaleTargetRef"]["name"] == "lensq-sampler"
    assert "replicas" not in spec("Deployment")
    public = resources["Service", "lensq-public"]["spec"]
    (container,) = spec("Deployment")["template"]["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert public["selector"] == labels
    assert [f"0.0.0.0:{ports[each['targetPort']]}" for each in public["ports"]] == [
        container["args"][container["args"].index("--public") + 1]
    ]


def test_the_overlay_of_the_docs(resources, tmp_path):
    shutil.copytree(manifests.BASE, tmp_path / "lensq/deploy/kubernetes")
    (overlay := tmp_path / "shop").mkdir()
    text = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]
    # Debian's kubectl is too old to find a folder under `resources`.
    (overlay / "kustomization.yaml").write_text(text.replace("resources:", "bases:"))
    built = manifests.build(overlay)
    assert {each["metadata"]["namespace"] for each in built.values()} == {"shop"}
    env = manifests.pods(built, defaultdict(str))["agent"].container.env
    assert (env["LENSQ_TOPIC"], env["LENSQ_LOG_FORMAT"]) == ("shop-events", "json")


def test_tenants_with_a_schema_each_share_nothing(postgres_url):
    statements = re.search(r"```sql\n(.*?)```", PAGE, re.DOTALL)[1]
    urls = []
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        for tenant in ("shop", "films"):
            admin.execute(statements.replace("shop", tenant))
            urls.append(re.sub("//.*@", f"//{tenant}:change-me@", postgres_url))
    for at, url in enumerate(urls):
        with lensq.Store(url) as store:
            store.record([{"user": "ann", "item": f"i{at}"}], "the same request id")
            assert [each.item for each in lensq.Sampler(store).ratings("ann")] == [f"i{at}"]
    with psycopg.connect(urls[0]) as shop, pytest.raises(psycopg.errors.InsufficientPrivilege):
        shop.execute("SELECT * FROM films.lensq_users")
