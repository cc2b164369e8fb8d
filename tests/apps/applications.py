"""Real applications, each set up in a folder and served on loopback."""

import getpass
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.harness.servers import Server, free_port, need

PASSWORD = "correct-horse-battery"
BIN = Path(sys.executable).parent
SITES = Path(__file__).with_name("sites")
NODE = BIN.parent / "node-apps"  # `make apps` installs their packages here

_WP_CONFIG = """<?php
define('DB_NAME', 'wp'); define('DB_USER', 'root'); define('DB_PASSWORD', '');
define('DB_HOST', '127.0.0.1:{database}'); define('DB_CHARSET', 'utf8mb4');
define('WP_HOME', '{site}'); define('WP_SITEURL', '{site}');
define('DISABLE_WP_CRON', true); define('WP_HTTP_BLOCK_EXTERNAL', true);
define('WP_DEFAULT_THEME', 'twentytwentyone'); define('AUTOMATIC_UPDATER_DISABLED', true);
if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') $_SERVER['HTTPS'] = 'on';
$table_prefix = 'wp_';
if (!defined('ABSPATH')) define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
"""
_WP_INSTALL = """<?php
define('WP_INSTALLING', true);
function wp_new_blog_notification() {{}}
function wp_mail() {{ return true; }}
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('offline'));
wp_install('Test site', 'editor', 'editor@site.test', true, '', '{password}');
$wp_rewrite->set_permalink_structure('/%postname%/');
$wp_rewrite->flush_rules(false);
foreach (['show_avatars', 'comments_notify', 'moderation_notify', 'default_pingback_flag'] as $off)
  update_option($off, 0);
update_option('admin_email_lifespan', 4000000000);
$posts = [['Locked', 'publish', 'sesame'], ['Hidden', 'private', ''], ['News', 'publish', '']];
for ($n = 1; $n <= 5; $n++) $posts[] = ["Post $n", 'publish', ''];
foreach ($posts as [$title, $status, $password]) wp_insert_post([
  'post_title' => $title, 'post_status' => $status, 'post_password' => $password,
  'post_author' => 1,
  'post_content' => "<!-- wp:paragraph --><p>Text of $title.</p><!-- /wp:paragraph -->"]);
"""
_WP_SCHEDULE = """<?php
require 'wp-load.php';
_set_cron_array([]);
$id = wp_insert_post(['post_title' => '{title}', 'post_status' => 'draft']);
$wpdb->update($wpdb->posts, ['post_status' => 'future', 'post_date_gmt' => gmdate('c')],
  ['ID' => $id]);
wp_schedule_single_event(time() - 1, 'publish_future_post', [$id]);
"""
_WAGTAIL_SETTINGS = """
INSTALLED_APPS = [*INSTALLED_APPS, "wagtail.contrib.frontend_cache"]
WAGTAILFRONTENDCACHE = {{"proxy": {{
    "BACKEND": "wagtail.contrib.frontend_cache.backends.HTTPBackend", "LOCATION": "{site}"}}}}
WAGTAILADMIN_BASE_URL = "{site}"
WAGTAIL_ENABLE_UPDATE_CHECK = False
WAGTAIL_GRAVATAR_PROVIDER_URL = None
"""
_WAGTAIL_CONTENT = """
from django.contrib.auth import get_user_model
from wagtail.models import PageViewRestriction, Site
from home.models import HomePage
get_user_model().objects.create_superuser("editor", "editor@site.test", "{password}")
Site.objects.update(hostname="127.0.0.1", port={port})
home = Site.objects.get().root_page
for title in ("About", "Members", "News"):
    page = home.add_child(instance=HomePage(title=title, slug=title.lower()))
    if title == "Members":
        PageViewRestriction.objects.create(
            page=page, restriction_type="password", password="sesame")
"""
_WAGTAIL_PAGE = """{% extends "base.html" %}{% load wagtailcore_tags %}
{% block content %}<h1>{{ page.title }}</h1><a href="{% fullpageurl page %}">Here</a>{% endblock %}
"""
_MEDIAWIKI_SETTINGS = """
$wgUseCdn = true;
$wgCdnServers = ['127.0.0.1:{port}'];
$wgCdnServersNoPurge = ['127.0.0.1'];  # whose X-Forwarded-For it believes
$wgPingback = $wgEnableEmail = $wgUseInstantCommons = false;
$wgHTTPProxy = 'http://127.0.0.1:{port}';  # so that nothing can leave this machine
$wgJobRunRate = 0;
$wgUploadDirectory = '{folder}/images';
$wgCacheDirectory = '{folder}/cache';
"""


def _run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _serve(port, *command, **options):
    return Server(command, port, f"http://127.0.0.1:{port}", stderr=subprocess.DEVNULL, **options)


class Application:
    """It is told that its public address is `site`, as its owner would tell it."""

    audit_flags = ()

    def __init__(self):
        self.port = free_port()
        self.site = f"http://127.0.0.1:{self.port}"
        self.servers = []

    @property
    def origin(self):
        return self.servers[-1].url

    def stop(self):
        for server in self.servers:
            server.stop()


class WordPress(Application):
    def start(self, folder):
        root, port = folder / "wordpress", free_port()
        data = ("--no-defaults", f"--datadir={folder}/db", f"--user={getpass.getuser()}")
        _run(need("mariadb-install-db"), *data, "--skip-test-db", "--innodb-log-file-size=8M")
        (folder / "db" / "wp").mkdir()
        listen = ("--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/db.sock")
        self.database = _serve(port, need("mariadbd"), *data, *listen, "--skip-grant-tables")
        self.servers.append(self.database)

        shutil.copytree("/usr/share/wordpress", root, ignore=_dangling_links)
        (root / "wp-config.php").write_text(_WP_CONFIG.format(database=port, site=self.site))
        _run(need("php"), input=_WP_INSTALL.format(password=PASSWORD), cwd=root)
        port, env = free_port(), os.environ | {"PHP_CLI_SERVER_WORKERS": "4"}
        self.servers.append(_serve(port, "php", "-S", f"127.0.0.1:{port}", "-t", root, env=env))
        self._root = root

    def schedule(self, title):
        """A post whose time has come, which the next run of cron publishes."""
        _run("php", input=_WP_SCHEDULE.format(title=title), cwd=self._root)


def _dangling_links(folder, names):
    return [name for name in names if not Path(folder, name).exists()]


class MediaWiki(Application):
    audit_flags = ("--pages", "3")  # the whole sample takes a minute

    def start(self, folder):
        root, settings, port = (
            Path("/usr/share/mediawiki"),
            folder / "LocalSettings.php",
            free_port(),
        )
        env = os.environ | {"MW_CONFIG_FILE": str(settings), "PHP_CLI_SERVER_WORKERS": "4"}
        _run(
            *(need("php"), root / "maintenance/install.php", "--dbtype=sqlite", "--skins=Vector"),
            *(f"--dbpath={folder}", f"--confpath={folder}", f"--server={self.site}"),
            *("--scriptpath=", f"--pass={PASSWORD}", "Test wiki", "Editor"),
            env=env,
        )
        with settings.open("a") as file:
            file.write(_MEDIAWIKI_SETTINGS.format(port=self.port, folder=folder))
        self.servers.append(_serve(port, "php", "-S", f"127.0.0.1:{port}", "-t", root, env=env))


class Wagtail(Application):
    def start(self, folder):
        _run(BIN / "wagtail", "start", "example", folder)
        (folder / "example/settings/local.py").write_text(
            "from .base import INSTALLED_APPS\n" + _WAGTAIL_SETTINGS.format(site=self.site)
        )
        (folder / "home/templates/home/home_page.html").write_text(_WAGTAIL_PAGE)
        manage, port = (sys.executable, folder / "manage.py"), free_port()
        _run(*manage, "migrate")
        _run(*manage, "shell", "-c", _WAGTAIL_CONTENT.format(password=PASSWORD, port=self.port))
        self.servers.append(_serve(port, *manage, "runserver", "--noreload", f"127.0.0.1:{port}"))


class Datasette(Application):
    def start(self, folder):
        with closing(sqlite3.connect(folder / "shop.db")) as database:
            database.executescript(
                "CREATE TABLE fruit (name TEXT); INSERT INTO fruit VALUES ('apple'), ('pear');"
                "CREATE TABLE wages (name TEXT); INSERT INTO wages VALUES ('confidential');"
            )
        (folder / "metadata.json").write_text(
            '{"databases": {"shop": {"tables": {"wages": {"allow": {"id": "root"}}}}}}'
        )
        port, self._output = free_port(), folder / "output"
        options = ("--root", "-h", "127.0.0.1", "-p", port, "-m", folder / "metadata.json")
        with self._output.open("wb") as output:
            command = (sys.executable, "-u", "-m", "datasette", folder / "shop.db", *options)
            self.servers.append(_serve(port, *command, stdout=output))

    @property
    def sign_in_link(self):
        """It works once."""
        return self.site + re.search(r"/-/auth-token\S+", self._output.read_text())[0]


class NextJs(Application):
    def start(self, _folder):
        # It must stand below its packages: its bundler follows no link to them.
        self._folder = tempfile.TemporaryDirectory(dir=NODE)
        self._root, self._port = Path(self._folder.name), free_port()
        shutil.copytree(SITES / "nextjs", self._root, dirs_exist_ok=True)
        (self._root / "next.config.js").write_text(
            f"module.exports = {{turbopack: {{root: '{NODE}'}}, experimental: {{cpus: 1}}}}"
        )
        self.deploy("1")

    def deploy(self, release):
        super().stop()
        env = os.environ | {"NEXT_TELEMETRY_DISABLED": "1", "NEXT_PUBLIC_RELEASE": release}
        program, options = NODE / "node_modules/.bin/next", {"cwd": self._root, "env": env}
        _run(program, "build", **options)
        listen = ("-H", "127.0.0.1", "-p", self._port)
        self.servers = [_serve(self._port, program, "start", *listen, **options)]

    def stop(self):
        super().stop()
        self._folder.cleanup()


class Express(Application):
    def start(self, _folder):
        port, env = free_port(), os.environ | {"NODE_PATH": str(NODE / "node_modules")}
        self.servers.append(_serve(port, need("node"), SITES / "express/server.js", port, env=env))


class Php(Application):
    def start(self, folder):
        port, sessions = free_port(), f"session.save_path={folder}"
        serving = ("-S", f"127.0.0.1:{port}", SITES / "php/index.php")
        self.servers.append(_serve(port, need("php"), "-d", sessions, *serving))
