"""The chart, the Compose file and the Dockerfile, as far as they can be tried with no cluster or engine."""

import asyncio
import base64
import os
import re
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from bridge import __version__
from bridge.config.loader import load
from bridge.sandbox.waiting import free_port, until
from tests.support import needs
from tests.support.chart import CHART, EVERYTHING, LEAST, PROXIED, render
from tests.support.decoding import established
from tests.support.world import ROOT, post, run
from tools.pki import Authority

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def tool(name):
    return needs.program(str(BIN / name))


def lay_out(manifests, root, secrets=None, local=lambda text: text):
    """The pod's file system under `root`. Gives the path of its configuration."""
    pod = manifests["StatefulSet", ""]["spec"]["template"]["spec"]
    volumes, (container,) = {volume["name"]: volume for volume in pod["volumes"]}, pod["containers"]
    generated = manifests.get(("Secret", ""), {}).get("data", {})
    secrets = {
        "events-sbi-bridge": {k: base64.b64decode(v).decode() for k, v in generated.items()},
        **(secrets or {}),
    }
    for mount in container["volumeMounts"]:
        directory, volume = root / mount["mountPath"].lstrip("/"), volumes.get(mount["name"], {})
        directory.mkdir(parents=True, exist_ok=True)
        files = secrets[volume["secret"]["secretName"]] if "secret" in volume else {}
        for name, text in (manifests["ConfigMap", ""]["data"] if "configMap" in volume else files).items():
            (directory / name).write_text(local(text))
    return root / container["env"][0]["value"].lstrip("/")


def launch(world, arguments, **environment):
    log = world.enter_context((world.directory / f"{arguments[0]}.log").open("wb"))
    process = subprocess.Popen(
        [BIN / "sbi-bridge", *arguments], env=ENVIRONMENT | environment, stdout=log, stderr=log
    )
    world.callback(process.wait)
    world.callback(process.kill)
    return process


@pytest.mark.parametrize(
    ("values", "protocol"),
    [(LEAST, "kubernetes.io/h2c"), (EVERYTHING, "https"), (PROXIED, "http")],
    ids=["least", "everything", "proxied"],
)
async def test_chart_lints_and_its_manifests_fit_the_kubernetes_schemas(helm, tmp_path, values, protocol):
    report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
    assert [message for message in report["messages"] if message["severity"] > 1] == []
    manifests = render(helm, values)
    assert manifests["Service", ""]["spec"]["ports"][0]["appProtocol"] == protocol
    built_in = [doc for doc in manifests.values() if "coreos" not in doc["apiVersion"]]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(built_in))
    ran = await run(tool("kubernetes-validate"), "--strict", "-k", "1.30", tmp_path / "all.yaml")
    assert (ran.code, ran.out.count(" passed ")) == (0, len(built_in)), ran.out + ran.err

    selector = manifests["Service", ""]["spec"]["selector"].items()
    for (kind, _), doc in manifests.items():
        if template := doc.get("spec", {}).get("template"):
            assert (selector <= template["metadata"]["labels"].items()) == (kind == "StatefulSet")
            for kind in ("Labels", "Annotations"):
                assert (
                    values.get(f"pod{kind}", {}).items() <= template["metadata"].get(kind.lower(), {}).items()
                )
            (container,) = template["spec"]["containers"]
            assert template["spec"]["securityContext"]["runAsNonRoot"]
            assert container["securityContext"]["readOnlyRootFilesystem"]
            assert container["image"] == f"sbi-bridge:{__version__}"


def test_secrets_and_sizes_reach_the_configuration(helm, tmp_path):
    authority = Authority(tmp_path / "pki")
    issued = authority.issue("any")
    tls = {
        name: Path(path).read_text()
        for name, path in {
            "ca.crt": authority.ca,
            "tls.crt": issued["cert"],
            "tls.key": issued["key"],
        }.items()
    }
    secrets = {
        "ours": {"new": "n", "old": "o"},
        "sbi": tls,
        "kafka": tls,
        "login": {"username": "u", "password": "p"},
        "core": {},
    }
    manifests = render(helm, EVERYTHING)
    settings = load(lay_out(manifests, tmp_path / "pod", secrets)).settings
    assert (settings.secrets, settings.kafka.sasl.username) == (["n", "o"], "u")
    assert settings.sbi.public_url == "https://events-sbi-bridge.core.svc.cluster.local:8080"
    assert settings.sbi.tls.client_ca.read_text() == settings.kafka.tls.ca.read_text() == tls["ca.crt"]
    assert settings.kafka.tls.key.read_text() == tls["tls.key"]
    assert (settings.spool.max_size, settings.spool.after) == (7.5 * 2**30, 0.1)
    assert ("Secret", "") not in manifests
    claim = manifests["Job", "-drain-4"]["spec"]["template"]["spec"]["volumes"][-1]["persistentVolumeClaim"]
    assert claim == {"claimName": "spool-events-sbi-bridge-4"}
    assert manifests["PrometheusRule", ""]["spec"] == yaml.safe_load(
        (CHART / "files" / "rules.yaml").read_text()
    )


def test_new_spool_size_is_refused_before_anything_is_applied(helm, tmp_path):
    """With no cluster to look in, a copy of the chart takes the running StatefulSet from its values."""
    helpers = shutil.copytree(CHART, tmp_path / "chart") / "templates" / "_helpers.tpl"
    looked_up = 'lookup "apps/v1" "StatefulSet" .Release.Namespace $name'
    helpers.write_text(helpers.read_text().replace(looked_up, "fromYaml .Values.podAnnotations.running"))
    values = LEAST | {"podAnnotations": {"running": yaml.safe_dump(render(helm, LEAST)["StatefulSet", ""])}}
    assert render(helm, values | {"spool": {"size": "2048Mi"}}, tmp_path / "chart")
    with pytest.raises(helm.HelmError, match=r"2Gi in the cluster.*--cascade=orphan"):
        render(helm, values | {"spool": {"size": "4Gi"}}, tmp_path / "chart")


def test_only_what_cannot_be_reloaded_restarts_the_pods(helm):
    def template(**config):
        return render(helm, {"config": LEAST["config"] | config})["StatefulSet", ""]["spec"]["template"]

    assert (
        template() == template(producers={"smf": {"api_root": "http://smf"}}) != template(acks={"ttl": "5s"})
    )


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({}, "bootstrap_servers"),
        (LEAST | {"replica": 3}, "replica"),
        (LEAST | {"tls": {"mutual": True}}, "needs tls.existingSecret"),
        (LEAST | {"spool": {"drainOrdinals": [1]}}, "still running"),
        ({"config": LEAST["config"] | {"subscriptions": {"s": {"request": {"x": [{"mnc": 63}]}}}}}, "mnc"),
    ],
)
def test_wrong_values_are_refused(helm, values, words):
    with pytest.raises(helm.HelmError, match=words):
        render(helm, values)


async def test_rendered_pod_carries_an_event_drains_and_unsubscribes(helm, world):
    smf, root = await world.producer(), world.directory / "pod"
    config = {
        "kafka": {"bootstrap_servers": world.servers, "topic_prefix": world.prefix},
        "producers": {"smf": {"api_root": smf.root, "http": 2}},
        "subscriptions": {"s": {"producer": "smf", "events": ["${EVENT}"]}},
    }
    values = {
        "config": config,
        "env": [{"name": "EVENT", "value": "PDU_SES_EST"}],
        "drain": {"delaySeconds": 0},
    }
    manifests, sbi, admin = render(helm, values), f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    swaps = {
        "[::]:8080": sbi,
        "events-sbi-bridge.core.svc.cluster.local:8080": sbi,
        "[::]:9090": admin,
        "/var/lib": f"{root}/var/lib",
    }
    path = lay_out(manifests, root, local=lambda text: localized(text, swaps))
    (container,) = manifests["StatefulSet", ""]["spec"]["template"]["spec"]["containers"]
    environment = {entry["name"]: entry["value"] for entry in container["env"]} | {
        "SBI_BRIDGE_CONFIG": str(path)
    }
    launch(world, container["args"], **environment)
    await until(lambda: len(smf.calls) == 2, "the subscription", 60)
    assert await smf.notify(established()) == [204]
    await world.read("smf.pdu-ses-est", 1)
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert (
            await post(f"http://{admin}{container[probe]['httpGet']['path']}", None, method="GET")
        ).status == 200

    ran = await run(*container["lifecycle"]["preStop"]["exec"]["command"], env=ENVIRONMENT | environment)
    assert (ran.code, ran.out.split(": ")[-1]) == (0, "0 records\n")
    (hook,) = manifests["Job", "-unsubscribe"]["spec"]["template"]["spec"]["containers"]
    await smf.stop()
    assert (await run(*hook["command"], env=ENVIRONMENT | environment)).code == 1
    await smf.start()
    assert (await run(*hook["command"], env=ENVIRONMENT | environment)).code == 0
    assert not smf.subscriptions


def localized(text, swaps):
    return re.sub("|".join(map(re.escape, swaps)), lambda match: swaps[match[0]], text)


async def test_compose_file_and_dockerfile_lint():
    for command in (
        [tool("hadolint"), ROOT / "Dockerfile"],
        [tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"],
    ):
        ran = await run(*command)
        assert ran.code == 0, ran.out + ran.err
    for service in yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values():
        assert "healthcheck" in service
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])


async def test_compose_files_core_and_bridge_carry_events(world):
    swaps = {
        "/var/lib": str(world.directory),
        ", core]": ", 127.0.0.1]",
        "$$": "$",
    }
    swaps["bootstrap_servers: kafka:19092"] = (
        f"bootstrap_servers: {world.servers}\n        topic_prefix: {world.prefix}"
    )
    for port in (8001, 8002, 8003, 8004, 8005, 8080, 8081, 9090):
        free = free_port()
        swaps |= {
            f"{host}:{port}": f"127.0.0.1:{free}" for host in ("0.0.0.0", "127.0.0.1", "core", "bridge")
        }
        swaps[f"', {port}"] = f"', {free}"
    compose = yaml.safe_load(localized((ROOT / "docker-compose.yml").read_text(), swaps))
    (world.directory / "bridge.yaml").write_text(compose["configs"]["bridge"]["content"])
    core, bridge = compose["services"]["core"], compose["services"]["bridge"]
    environment = {
        name: value.rstrip("}").partition(":-")[2] for name, value in bridge["environment"].items()
    }
    processes = [launch(world, core["command"])]
    processes.append(
        launch(
            world, bridge["command"], **environment, SBI_BRIDGE_CONFIG=str(world.directory / "bridge.yaml")
        )
    )
    await until(lambda: asyncio.to_thread(world.messages, "af.ue-comm"), "an AF event", 90)
    for topic in ("smf.up-path-ch", "amf.location-report", "usage"):
        await until(partial(asyncio.to_thread, world.messages, topic), topic, 60)
    for service in (core, bridge):
        assert (await run(*service["healthcheck"]["test"][1:], env=ENVIRONMENT)).code == 0
    for process in processes:
        process.terminate()
    await until(lambda: None not in [process.poll() for process in processes], "both to stop")
    assert [process.returncode for process in processes] == [0, 0]


async def test_wheel_installed_outside_the_checkout_runs_the_main_job(tmp_path):
    """Built from the files that the Dockerfile copies. Its dependencies come from this environment."""
    source = tmp_path / "source"
    source.mkdir()
    for line in re.findall(r"^COPY (?!--from)(.*) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE):
        for name in line.split():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    for command in (
        [tool("hatchling"), "build", "-t", "wheel"],
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "-f",
            "dist",
            "-t",
            tmp_path / "site",
            "sbi-bridge",
        ],
    ):
        ran = await run(*command, cwd=source)
        assert ran.code == 0, ran.err
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = await run(
        sys.executable,
        "-c",
        "from bridge.avro import catalog; print(catalog.files()['ack-command'])",
        **outside,
    )
    assert where.out.startswith(str(tmp_path / "site" / "bridge" / "schemas"))
    command = [sys.executable, tmp_path / "site" / "bin" / "sbi-bridge"]
    assert "secret:" in (await run(*command, "init", "--stdout", **outside)).out
    outside["env"]["SBI_BRIDGE_KAFKA"] = "built-in"
    ran = await run(*command, "demo", **outside)
    assert ran.code == 0, ran.out + ran.err


def test_image_pins_every_dependency_within_its_range_and_names_no_url():
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
    pinned = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    for needed in map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    ):
        assert pinned[canonicalize_name(needed.name)] in needed.specifier
