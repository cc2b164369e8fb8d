"""Validate a document and build its settings, reporting every mistake at once."""

import difflib
import importlib.util
import ssl
import tomllib
from collections.abc import Iterable
from dataclasses import fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from swrproxy import limits
from swrproxy.config import certificates, conflicts, presets, tokens
from swrproxy.config.addresses import StoreUrl
from swrproxy.config.kinds import Kind
from swrproxy.config.settings import (
    ROUTE_ONLY,
    SECTIONS,
    AdminSettings,
    Config,
    OriginTls,
    RouteSettings,
    ServerSettings,
    StoreSettings,
)
from swrproxy.config.source import Document, expand
from swrproxy.config.text import ConfigError, decode

Values = dict[str, Any]
_HOMES = {
    field.name: place
    for place, section in (
        ("a [[route]] or [defaults]", RouteSettings),
        *((f"[{name}]", section) for name, section in reversed(SECTIONS.items())),
    )
    for field in fields(section)
}


def build(document: Document) -> Config:
    """Reads certificate files, so it is not for the event loop."""
    return _Builder(document).build()


def build_admin(document: Document) -> AdminSettings:
    """Only [admin], for commands that may not have the variables or files that the rest needs."""
    return _Builder(document).build_admin()


@cache
def bare_route(preset: str | None) -> RouteSettings:
    """The settings of a route that names this preset and nothing else."""
    given = _Builder(Document("preset", ".", "", {})).over_preset({"preset": preset, "origin": ()})
    route: RouteSettings = _make(RouteSettings, given)
    return route


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._problems: list[str] = []

    def build(self) -> Config:
        tables = self._document.tables()
        known = [*SECTIONS, "defaults", "region", "route"]
        for name in tables:
            if name not in known:
                self._unknown("top level", name, known)
        given = {
            name: self._values(section, tables.get(name, {}), f"[{name}]")
            for name, section in SECTIONS.items()
        }
        server, admin, store = (_make(SECTIONS[name], given[name]) for name in SECTIONS)
        store = _with_disk(store, given["store"])
        self._check_store(store, given["store"])
        if admin.listen == server.listen and server.listen.port:
            self._problem("[admin]", "listen", "is the same address as [server] listen")
        if server.http2 and not importlib.util.find_spec("ngh2"):
            self._problem("[server]", "http2", 'needs swrproxy[http2]: pip install ".[http2]"')
        if server.proxy_protocol and not server.trusted_proxies:
            self._problem("[server]", "proxy_protocol", "name the balancer in trusted_proxies too")
        routes = self._routes(tables)
        self._check_routes(routes, store)
        self._check_sitemaps(routes)
        config = Config(
            server,
            admin,
            store,
            routes,
            self._listener_tls(server),
            self._origin_tls(routes),
            self._pages(routes),
        )
        if self._problems:
            raise ConfigError(*self._problems)
        return config

    def build_admin(self) -> AdminSettings:
        given = self._values(AdminSettings, self._document.tables().get("admin", {}), "[admin]")
        if self._problems:
            raise ConfigError(*self._problems)
        admin: AdminSettings = _make(AdminSettings, given)
        return admin

    def _problem(self, place: str, key: str, words: str) -> None:
        key = key if key.isprintable() else repr(key)
        self._problems.append(f"{self._document.name}: {place}: {key}: {words}")

    def _unknown(self, place: str, key: str, known: Iterable[str]) -> None:
        if key in _HOMES:
            hint = f"; it belongs in {_HOMES[key]}"
        elif nearest := difflib.get_close_matches(key.lower(), list(known), 1, 0.5):
            hint = f"; did you mean {nearest[0]!r}?"
        else:
            hint = ""
        self._problem(place, key, f"unknown key{hint}")

    def _values(self, section: type, table: object, place: str) -> Values:
        """The settings that a table gives, parsed. One that is wrong is reported and left out."""
        if not isinstance(table, dict):
            self._problems.append(f"{self._document.name}: {place}: must be one table")
            return {}
        kinds = {field.name: field.metadata["kind"] for field in fields(section)}
        values: Values = {}
        for key, written in table.items():
            if (kind := kinds.get(key)) is None:
                self._unknown(place, key, kinds)
            elif not isinstance(kind, Kind):
                values[key] = _make(kind, self._values(kind, written, f"{place}: {key}"))
            else:
                try:
                    value = kind.parse(expand(written))
                except ValueError as error:
                    self._problem(place, key, str(error))
                else:
                    values[key] = self._from_its_folder(value)
        return values

    def _from_its_folder(self, value: object) -> object:
        if isinstance(value, tuple):
            return tuple(map(self._from_its_folder, value))
        return self._document.folder / value if isinstance(value, Path) else value

    def _shared_values(self, table: object, place: str, *banned: str) -> Values:
        values = self._values(RouteSettings, table, place)
        for key in (*ROUTE_ONLY, *banned):
            if values.pop(key, None) is not None:
                self._problem(place, key, "can only be set in a [[route]]")
        return values

    def _routes(self, tables: Values) -> tuple[RouteSettings, ...]:
        defaults = self._shared_values(tables.get("defaults", {}), "[defaults]")
        region_tables = tables.get("region", {})
        if not isinstance(region_tables, dict):
            self._problem("top level", "region", "write each region as [region.NAME]")
            region_tables = {}
        regions = {
            name: self._shared_values(table, f"[region.{name}]", "region")
            for name, table in region_tables.items()
        }
        route_tables = tables.get("route")
        if not isinstance(route_tables, list) or not route_tables:
            self._problem("top level", "route", "add a [[route]] (two brackets) with an origin")
            return ()
        routes: list[RouteSettings] = []
        waits: dict[str | None, list[RouteSettings]] = {}
        for number, table in enumerate(route_tables, 1):
            written = table if isinstance(table, dict) else {}
            label = written.get("name") or written.get("path")
            place = f"route {label!r}" if label else f"route {number}"
            own = self._values(RouteSettings, table, place)
            region = (defaults | own).get("region")
            if region is not None and region not in regions:
                self._problem(place, "region", f"there is no [region.{region}]")
            given = defaults | regions.get(region or "", {}) | own
            route = _make(RouteSettings, self.over_preset(given))
            if not route.origin and "origin" not in written:
                self._problem(place, "origin", 'is required, like "http://127.0.0.1:9000"')
            elif route.origin and written.keys() <= own.keys():
                routes.append(replace(route, name=route.name or route.place))
                if route.max_wait is not None:
                    waits.setdefault(place if "max_wait" in own else None, []).append(routes[-1])
        for group in waits.values():  # one that routes inherit needs to apply on only one of them
            if all(map(conflicts.why_max_wait_cannot_apply, group)):
                words = conflicts.why_max_wait_cannot_apply(group[0])
                self._problem(f"route {group[0].name!r}", "max_wait", words)
        return tuple(routes)

    def over_preset(self, given: Values) -> Values:
        if (name := given.get("preset")) is None:
            return given
        preset = self._values(RouteSettings, tomllib.loads(presets.text(name)), f"preset {name}")
        merged: Values = _extended(self.over_preset(preset), given)
        return merged

    def _check_store(self, store: StoreSettings, given: Values) -> None:
        if "max_size" in given and store.url.scheme != "sqlite":
            self._problem("[store]", "max_size", "applies only to a sqlite:/// store, or with disk")
        if "disk_size" in given and not store.disk:
            self._problem("[store]", "disk_size", "has no effect without disk; name a folder there")
        elif store.disk and store.room_for_slices < 4 * limits.SLICE:
            self._problem("[store]", "max_size", "leaves no room for large answers in disk_size")
        if store.url.scheme.startswith("redis") and not importlib.util.find_spec("redis"):
            self._problem("[store]", "url", 'Redis needs swrproxy[redis]: pip install ".[redis]"')

    def _check_routes(self, routes: tuple[RouteSettings, ...], store: StoreSettings) -> None:
        places: dict[tuple[str | None, str, str], str] = {}
        names = set()
        for route in routes:
            place = f"route {route.name!r}"
            taken = [(route.host, route.path, suffix) for suffix in route.suffix or ("",)]
            if other := next(filter(None, map(places.get, taken)), None):
                same = "host, path and suffix" if route.suffix else "host and path"
                self._problem(place, "path", f"an earlier {other} has the same {same}")
            elif route.name in names:
                self._problem(place, "name", "another route has this name")
            places |= dict.fromkeys(taken, place)
            names.add(route.name)
            if route.refresh == "queue" and not store.url.scheme.startswith("redis"):
                self._problem(place, "refresh", '"queue" needs a redis:// store')
            for key, words in conflicts.of_route(route):
                self._problem(place, key, words)
            if route.origin_auth.file:
                self._check_token(place, route.origin_auth.file)
            for pattern in route.purge_on_write:
                if not any(route.makes_stale(other, pattern) for other in routes):
                    self._problem(place, "purge_on_write", f"no route has the name {pattern!r}")
            if route.post == "graphql" and not importlib.util.find_spec("graphql"):
                self._problem(place, "post", '"graphql" needs the extra: pip install ".[graphql]"')
            if route.warm and not route.cache:
                self._problem(place, "warm", "has no effect with cache = false")
            for url in route.warm:
                path = url.target.partition("?")[0] + "/"
                if not (route.serves(url.host) and path.startswith(route.path.rstrip("/") + "/")):
                    self._problem(place, "warm", f"{url} is not under this route's host and path")

    def _check_sitemaps(self, routes: tuple[RouteSettings, ...]) -> None:
        """One in [defaults] needs a budget on only one of the routes."""
        for url, route in {route.sitemap: route for route in routes if route.sitemap}.items():
            place = f"route {route.name!r}"
            if not any(each.sitemap == url and each.keep_fresh and each.cache for each in routes):
                way = 'set keep_fresh = "600/h" (--keep-fresh) on a route that caches'
                self._problem(place, "sitemap", f"needs a budget to fill its pages with; {way}")
            elif not any(each.serves(url.host) for each in routes):
                way = "write its URL as clients ask for it, not as the origin has it"
                self._problem(place, "sitemap", f"no route has the host {url.host}; {way}")

    def _check_token(self, place: str, path: Path) -> None:
        """Only when the document is first built: a worker must start although the file is gone."""
        if str(path) not in self._document.files:
            try:
                tokens.read_token(path)
                self._document.files[str(path)] = b""
            except ValueError as error:
                self._problem(place, "origin_auth", f"cannot use {path}: {error}")

    def _listener_tls(self, server: ServerSettings) -> ssl.SSLContext | None:
        if len(server.tls_cert) != len(server.tls_key):
            self._problem(
                "[server]", "tls_cert", "and tls_key must be set together, a key for each"
            )
            return None
        loaded, read = [], self._document.as_first_read
        for certificate, key in zip(server.tls_cert, server.tls_key, strict=True):
            try:
                with read(certificate) as one, read(key) as other:
                    loaded.append(certificates.load(one, other, http2=server.http2))
            except OSError as error:
                files = f"{certificate} with {key}"
                self._problem(
                    "[server]", "tls_cert", f"cannot use {files}: {certificates.cause(error)}"
                )
        return certificates.choosing(loaded) if loaded else None

    def _pages(self, routes: Iterable[RouteSettings]) -> dict[Path, bytes]:
        pages = {}
        for path, route in {
            route.error_page: route for route in routes if route.error_page
        }.items():
            try:
                if path.exists() and (
                    not path.is_file() or path.stat().st_size > limits.ERROR_PAGE
                ):
                    raise ConfigError(f"{path} must be a file of at most 1 MiB")
                with self._document.as_first_read(path) as name:
                    pages[path] = decode(Path(name).read_bytes(), str(path)).encode()
            except OSError as error:
                self._problem(
                    f"route {route.name!r}", "error_page", f"cannot read {path}: {error.strerror}"
                )
            except ConfigError as error:
                self._problem(f"route {route.name!r}", "error_page", str(error))
        return pages

    def _origin_tls(self, routes: Iterable[RouteSettings]) -> OriginTls:
        contexts: OriginTls = {}
        for route in routes:
            for trust in map(route.trust, route.tls_parties):
                if trust in contexts:
                    continue
                key, files = "origin_ca", str(trust.authorities)
                try:
                    context = self._trusting(trust.authorities)
                    if trust.also_the_systems:
                        context.load_default_certs()
                    if trust.certificate:
                        key = "origin_cert"
                        files = " with ".join(map(str, filter(None, trust[2:])))
                        self._show(context, trust.certificate, trust.key or trust.certificate)
                except OSError as error:
                    words = f"cannot use {files}: {certificates.cause(error)}"
                    self._problem(f"route {route.name!r}", key, words)
                    break
                contexts[trust] = context
        return contexts

    def _show(self, context: ssl.SSLContext, certificate: Path, key: Path) -> None:
        read = self._document.as_first_read
        with read(certificate) as one, read(key) as other:
            context.load_cert_chain(one, other, password="")
        context.post_handshake_auth = True  # Apache asks in this way for one path of a site

    def _trusting(self, authorities: Path | None) -> ssl.SSLContext:
        if authorities is None:
            context = ssl.create_default_context()
        else:
            with self._document.as_first_read(authorities) as name:
                context = ssl.create_default_context(cafile=name)
        # As curl does, on every Python. From 3.13, the default refuses the CA that a plain
        # `openssl req -x509` makes; before it, the default cannot trust an intermediate.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context


def _with_disk(store: StoreSettings, given: Values) -> StoreSettings:
    """With a disk and no other store, small answers and purges are kept there too."""
    if not store.disk:
        return store
    store = replace(store, disk=str(store.disk))
    if store.url.scheme != "memory":
        return store
    url = StoreUrl("sqlite", path=str(store.own_folder / "store.db"))
    return replace(store, url=url, max_size=given.get("max_size", store.disk_size // 4))


def _make(section: Any, given: Values) -> Any:
    values = {}
    for field in fields(section):
        kind, default = field.metadata["kind"], field.metadata["default"]
        if default is not None:
            default = kind.parse(default) if isinstance(kind, Kind) else _make(kind, {})
        values[field.name] = given.get(field.name, default)
    return section(**values)


def _extended(preset: Any, given: Any) -> Any:
    """The user's value, but a preset's lists and tables are added to, not replaced."""
    if isinstance(given, tuple):
        return tuple(dict.fromkeys(preset + given))
    if isinstance(given, dict):
        both = {name: _extended(preset[name], given[name]) for name in preset.keys() & given.keys()}
        return preset | given | both
    if is_dataclass(given) and not isinstance(given, type):
        values = ({f.name: getattr(one, f.name) for f in fields(given)} for one in (preset, given))
        return replace(given, **_extended(*values))
    return given
