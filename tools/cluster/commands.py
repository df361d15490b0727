"""Helm and kubectl, held to one named cluster and one namespace."""

import asyncio
import json
from dataclasses import dataclass
from typing import Any, NamedTuple


class Wrong(Exception):
    """The chart did not do what it should."""


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise Wrong(otherwise)


class Ran(NamedTuple):
    code: int
    said: str


async def run(*command: object, may_fail: bool = False) -> Ran:
    process = await asyncio.create_subprocess_exec(
        *map(str, command),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    out, err = await process.communicate()
    ran = Ran(process.returncode or 0, (out + err if process.returncode else out).decode())
    expect(may_fail or ran.code == 0, f"{' '.join(map(str, command))} failed:\n{ran.said}")
    return ran


@dataclass(frozen=True)
class Namespace:
    context: str
    name: str

    async def helm(self, *arguments: object, may_fail: bool = False) -> Ran:
        return await run(
            "helm", "--kube-context", self.context, "-n", self.name, *arguments, may_fail=may_fail
        )

    async def kubectl(self, *arguments: object, may_fail: bool = False) -> Ran:
        return await run("kubectl", "--context", self.context, "-n", self.name, *arguments, may_fail=may_fail)

    async def get(self, *what: str) -> Any:
        return json.loads((await self.kubectl("get", *what, "-o", "json")).said)

    async def __aenter__(self) -> "Namespace":
        await self.kubectl("create", "namespace", self.name)
        await self.kubectl("label", "namespace", self.name, "pod-security.kubernetes.io/enforce=restricted")
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.kubectl("delete", "namespace", self.name, "--wait=false")
