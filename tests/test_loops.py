"""A loop that fails or stalls is reported and replaced."""

import asyncio
from contextlib import suppress

import pytest

from bridge import health
from bridge.errors import Transient
from bridge.loops import Loop
from bridge.sandbox.waiting import until


async def hang(loop):
    await asyncio.Event().wait()


async def swallow_the_cancellation(loop):
    with suppress(asyncio.CancelledError):
        await hang(loop)
    loop.advanced()


async def crash(loop):
    raise KeyError("imsi-001010000000001")


async def fail(loop):
    raise Transient("the cause")


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        (hang, "no progress"),
        (swallow_the_cancellation, "no progress"),
        (crash, "unexpected KeyError;"),
        (fail, "the cause"),
    ],
)
async def test_loop_is_replaced_and_shown_as_a_problem_until_it_advances(fault, shown):
    loop, mended = Loop("test", health.Health("a test"), time_limit=0.05), asyncio.Event()

    async def work():
        if not loop.restarts:
            await fault(loop)
        loop.rest()
        await mended.wait()
        loop.advanced()
        loop.rest()
        await hang(loop)

    running = asyncio.create_task(loop.run(work))
    await until(lambda: loop.health in health.failing(), "the report")
    assert shown in loop.health.error
    mended.set()
    await until(lambda: loop.health not in health.failing(), "progress")
    assert loop.restarts == 1
    running.cancel()
