"""Headless Chromium, and a real node for it to look at."""

import json
import urllib.request
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.nodes import as_flags, free_lab_ports
from tests.support.programs import prioshare, require

# Chromium must not call home: tests talk only to loopback.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE_MS = 15_000


@contextmanager
def chromium():
    path = require("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=QUIET) as browser:
        yield browser


@contextmanager
def watched_page(browser, url, **options):
    """A page that must raise no exception, log no error, and ask no other origin.

    Chromium logs each failed request as an error. `page.tolerated` lists the texts of those that a test causes.
    """
    faults = []
    origin = "/".join(url.split("/")[:3]) + "/"
    with browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.tolerated = []
        page.on("pageerror", lambda error: faults.append(f"exception: {error.stack}"))
        page.on("console", lambda line: line.type in ("error", "warning") and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(f"asked {request.url}"))
        page.goto(url)
        yield page
        left = [fault for fault in faults if not any(text in fault for text in page.tolerated)]
        assert not left, "\n".join(left)


@contextmanager
def served(command, port, *arguments):
    """A node with its page on `port`. It gains `url`, and `post(path, **body)` to drive the lab."""
    with prioshare(command, f"--admin=127.0.0.1:{port}", *arguments) as node:
        node.url = f"http://127.0.0.1:{port}/"
        node.wait_for(f"http://127.0.0.1:{port}")

        def post(path, **body):
            headers = {"Content-Type": "application/json"}
            request = urllib.request.Request(f"{node.url}api/v1/lab/{path}", json.dumps(body).encode(), headers)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=15) as answer:
                return json.load(answer)

        node.post = post
        yield node


@contextmanager
def served_lab(port, *settings):
    with served("lab", port, *free_lab_ports(), *as_flags(*settings)) as lab:
        lab.wait_for("The lab is ready")
        lab.pcscf = ("127.0.0.1", int(lab.wait_for(r"P-CSCF +sip:127.0.0.1:(\d+)")[1]))
        yield lab
