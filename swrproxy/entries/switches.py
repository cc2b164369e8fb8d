"""The mode, and whether refreshes are paused: one record that all nodes share."""

import time
from collections.abc import Callable

from msgspec import Struct

from swrproxy.entries.records import LONG_TIME, Codec
from swrproxy.stores.contract import Store
from swrproxy.telemetry.log import Log

MODES = ("normal", "offline", "bypass")


class Setting(Struct, frozen=True):
    mode: str = "normal"
    paused: bool = False
    version: int = 0  # the highest wins


SETTINGS: Codec[Setting] = Codec(Setting)


class Switches:
    def __init__(self, store: Store, namespace: str, log: Log) -> None:
        self.setting = Setting()
        self.is_offline = self.is_bypassed = self.holds_refreshes = False
        self.on_change: Callable[[], None] = lambda: None
        self._store, self._key, self._log = store, f"{namespace}:{{purges}}:mode", log

    def changed(self, mode: str | None, paused: bool | None) -> Setting:
        old = self.setting
        version = max(old.version + 1, time.time_ns() // 1000)
        return Setting(mode or old.mode, old.paused if paused is None else paused, version)

    def adopt(self, setting: Setting) -> None:
        if setting.version > self.setting.version:
            self.setting = setting
            self.is_offline, self.is_bypassed = setting.mode == "offline", setting.mode == "bypass"
            self.holds_refreshes = setting.paused or setting.mode != "normal"
            self.on_change()
            self._log.event(
                "mode",
                "warning" if self.holds_refreshes else "info",
                mode=setting.mode,
                paused=setting.paused,
            )

    async def sync(self) -> None:
        """Take the store's setting, or give it ours if that is newer. Raises StoreError."""
        while True:
            (stored,) = await self._store.get((self._key,))
            shared = SETTINGS.load(self._key, stored) or Setting()
            self.adopt(shared)
            if shared.version == self.setting.version:
                return
            ours = SETTINGS.dump(self._key, self.setting)
            if await self._store.swap(self._key, stored, ours, LONG_TIME):
                return
