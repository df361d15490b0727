"""Reloads the configuration on request and when its files change."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bridge.config.document import Stamp, stamp
from bridge.config.loader import Loaded, load
from bridge.config.notes import doubtful_secrets
from bridge.config.settings import Settings
from bridge.errors import Permanent
from bridge.health import Health
from bridge.logs import log, scrub

_LIVE = ("secret", "producers", "subscriptions")
_LOOK_EVERY = 0.5
_WRITING_TIME = 5.0


class Reloader:
    def __init__(self, loaded: Loaded, apply: Callable[[Loaded], None]) -> None:
        self._stale = Health("the running configuration", warning=True)
        self.health = Health("the configuration file")
        self._flaws, self._doubts = Health("a setting"), Health("a secret", warning=True)
        self.requested = asyncio.Event()
        self._loaded = loaded
        self._apply = apply
        self._at_start = loaded
        self._report_slips(loaded)

    def _report_slips(self, loaded: Loaded) -> None:
        # Only a restart changes the key of the pseudonyms, so a flaw in that lasts until then.
        lasting = [flaw for flaw in self._at_start.flaws if ": pseudonyms." in flaw]
        self._flaws.set("; ".join(dict.fromkeys([*loaded.flaws, *lasting])))
        self._doubts.set("; ".join(doubtful_secrets(loaded.settings)))

    async def watch(self) -> None:
        taken = last = self._loaded.stamps
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.requested.wait(), _LOOK_EVERY)
            now = {path: stamp(path) for path in taken}
            # Half a file can be valid, and would delete subscriptions. So it must first hold still.
            if self.requested.is_set() or (now != taken and now == last):
                at_once = self.requested.is_set()
                self.requested.clear()
                now = {}
                await self._reload(now, at_once)
                taken = now
            last = now

    async def _reload(self, seen: dict[Path, Stamp], at_once: bool) -> None:
        running = self._loaded.settings
        try:
            loaded = await asyncio.to_thread(load, self._loaded.path, seen)
            if running.nrf is None and loaded.settings.nrf is not None:
                raise Permanent("adding the `nrf` section needs a restart")
        except Permanent as error:
            self.health.error = None  # each bad version is news
            self.health.failed(f"the earlier configuration stays in use: {scrub(str(error))}")
            return
        if not at_once and _drops_ues(running, loaded.settings):
            await asyncio.sleep(_WRITING_TIME)
        if any(stamp(path) != read for path, read in seen.items()):
            return  # it is still being written, and is read again once it holds still
        self.health.worked()
        self._report_slips(loaded)
        fixed = {name: getattr(running, name) for name in Settings.model_fields if name not in _LIVE}
        changed = [name for name, value in fixed.items() if getattr(loaded.settings, name) != value]
        self._stale.set(changed and f"changes to {', '.join(changed)} take effect only after a restart")
        self._loaded = Loaded(loaded.path, loaded.settings.model_copy(update=fixed), loaded.stamps)
        self._apply(self._loaded)
        log.info("configuration reloaded", subscriptions=len(loaded.settings.subscriptions))


def _drops_ues(before: Settings, after: Settings) -> bool:
    """Which is also what a list looks like whose writer has paused at the end of a line."""
    return any(
        new.ues is not None
        and (old := before.subscriptions.get(name))
        and not set(old.ues or ()) <= set(new.ues)
        for name, new in after.subscriptions.items()
    )
