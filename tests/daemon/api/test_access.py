"""These tests cover who may call the API: tokens, logins, origins, TLS, and the limits on what a client may send."""

import gzip
import json
import re
import ssl
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import trustme
from websockets.exceptions import ConnectionClosed, InvalidStatus

from oddwatch.api.routers import ROUTERS
from tests.rig.daemon import FLEET, FLIGHTS, Oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.programs import eventually

TOKENS = {scope: f"{scope}-token-0123456789" for scope in ("read", "ingest", "admin")}
LOCKED = "[server.tokens]\n" + "".join(f'{scope} = "{token}"\n' for scope, token in TOKENS.items())
OPEN = {"/", "/docs", "/-/ready", "/-/healthy", "/ping", "/api/v1/session"}
INGEST = {"/write", "/api/v2/write", *(f"/api/v1/streams/{{name}}/{end}" for end in ("ingest", "write", "notes"))}
INGEST |= {"/v1/metrics", "/api/v1/streams/{name}/v1/metrics"}
ROW = {"node": "n1", "temp": 40}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    """Yield a daemon that asks for tokens. It is a real process, so that its whole log can be searched for them."""
    server = 'allowed_origins = ["https://proxy.example"]\nlog_level = "debug"\nmax_body = "1MiB"\nmax_clients = 2\n'
    server += LOCKED
    with Oddwatch(tmp_path_factory.mktemp("locked"), FLEET + FLIGHTS, server, token=TOKENS["admin"]) as live:
        yield live
        assert not any(token in live.log for token in TOKENS.values())


def bearer(scope):
    return {"Authorization": f"Bearer {TOKENS.get(scope, scope)}"} if scope else {}


def test_every_route_is_closed_without_the_right_token(locked):
    routes = [
        (method, route.path)
        for router in ROUTERS
        for route in router.routes
        for method in getattr(route, "methods", ())
    ]
    routes = [
        (method, path) for method, path in [*routes, ("GET", "/openapi.json"), ("GET", "/nowhere")] if path not in OPEN
    ]
    assert len(routes) > 35
    with httpx.Client(base_url=locked.url) as client:
        for method, path in routes:
            need = "read" if method == "GET" or path.endswith("/preview") else "ingest" if path in INGEST else "admin"
            need = "ingest" if path == "/query" else need
            for scope in (None, "a-wrong-token-0123456789", *TOKENS):
                status = client.request(method, re.sub(r"\{\w+\}", "flights", path), headers=bearer(scope)).status_code
                assert (status not in (401, 403)) == (scope in (need, "admin")), (method, path, scope, status)


@pytest.mark.parametrize("scope", [None, "ingest", "read", "admin"])
def test_the_websocket_needs_the_read_token(locked, scope):
    if scope in ("read", "admin"):
        with locked.socket(additional_headers=bearer(scope)) as socket:
            assert json.loads(socket.recv())["type"] == "snapshot"
    else:
        with pytest.raises(InvalidStatus, match="403"):
            locked.socket(additional_headers=bearer(scope))


def test_the_login_gives_a_cookie_that_is_not_the_token(locked):
    with httpx.Client(base_url=locked.url) as browser:
        for wrong in (TOKENS["ingest"], "é" * 20):
            assert browser.post("/api/v1/session", json={"token": wrong}).status_code == 401
        assert TOKENS["read"] not in browser.post("/api/v1/session", json={"token": [TOKENS["read"]]}).text
        cookie = browser.post("/api/v1/session", json={"token": TOKENS["read"]}).headers["set-cookie"]
        assert ("HttpOnly" in cookie, "SameSite=strict" in cookie, TOKENS["read"] in cookie) == (True, True, False)
        assert [browser.request(method, "/api/v1/silences").status_code for method in ("GET", "POST")] == [200, 403]
        browser.delete("/api/v1/session")
        assert browser.get("/api/v1/silences").status_code == 401


def test_influx_clients_can_present_the_token_their_way(locked):
    url, line = f"{locked.url}/write", "m,host=a value=1"
    assert httpx.post(url, content=line, auth=("telegraf", TOKENS["ingest"])).status_code == 204
    assert httpx.post(url, content=line, headers={"Authorization": f"Token {TOKENS['ingest']}"}).status_code == 204


def test_the_login_of_influxdb_1_opens_only_its_routes_and_is_never_logged(locked):
    def status(path, password):
        login = {"u": "telegraf", "p": password, "q": "CREATE DATABASE x"}
        return httpx.post(locked.url + path, params=login, content="m,host=a value=1").status_code

    passwords = TOKENS["ingest"], TOKENS["read"], "a-wrong-password"
    assert [status("/write", password) for password in passwords] == [204, 403, 401]
    assert [status("/query", password) for password in passwords] == [200, 403, 401]
    assert status("/api/v1/silences", TOKENS["admin"]) == 401
    assert not any(password in locked.log for password in passwords)


def test_another_sites_page_gets_nothing_even_with_no_tokens(serve):
    live = serve(FLEET)
    for headers in (
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "evil.example"},
    ):
        assert live.http.get("/api/v1/alerts", headers=headers).status_code == 403
        assert live.http.post("/api/v1/streams/cluster/ingest", json=ROW, headers=headers).status_code == 403
    with pytest.raises(InvalidStatus):
        live.socket(origin="http://evil.example")
    assert live.metric("oddwatch_readings_total") == 0
    assert "the origin 'http://evil.example' is not in server.allowed_origins" in live.log
    assert "the host name 'evil.example' is not in server.allowed_hosts" in live.log
    page = live.http.get("/", headers={"Origin": live.url})
    assert "default-src 'self'" in page.headers["content-security-policy"]


def test_a_listed_origin_may_differ_from_the_host(locked):
    assert locked.http.get("/api/v1/alerts", headers={"Origin": "https://proxy.example"}).status_code == 200


def test_tls(daemon, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    live = daemon(FLEET, server='tls_cert_file = "../server.pem"', verify=context)
    with live.socket(ssl=context) as socket:
        assert json.loads(socket.recv())["stream"]["state"] == "empty"


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        (b" " * (2 << 20), {}, 413),
        (iter([b" " * (1 << 19)] * 3), {}, 413),
        (lambda: gzip.compress(b" " * (200 << 20)), {"Content-Encoding": "gzip"}, 413),
        (gzip.compress(json.dumps(ROW).encode())[:-9], {"Content-Encoding": "gzip"}, 400),
        (b"{}", {"Content-Encoding": "br"}, 415),
        (b"[" * 200_000, {}, 400),
        (json.dumps({"node": "n" * 201, "temp": 1}), {}, 400),
    ],
    ids=["large", "large in chunks", "large unzipped", "cut gzip", "brotli", "deep", "long name"],
)
def test_a_body_past_a_limit_is_refused(locked, body, headers, status):
    # The largest body is made only here, since every worker would otherwise make it as it collects the tests.
    body = body() if callable(body) else body
    assert locked.http.post("/api/v1/streams/cluster/ingest", content=body, headers=headers).status_code == status


def test_limits_on_clients_queries_and_other_bodies(locked):
    eventually(lambda: locked.metric("oddwatch_websocket_clients") == 0)
    with (
        locked.socket(additional_headers=bearer("read")) as one,
        locked.socket(additional_headers=bearer("read")) as two,
    ):
        one.recv(), two.recv()
        with (
            locked.socket(additional_headers=bearer("read")) as third,
            pytest.raises(ConnectionClosed, match="too many"),
        ):
            third.recv()
    assert locked.http.get("/api/v1/streams/cluster/steps?limit=999999").status_code == 422
    assert locked.http.post("/api/v1/silences", content=b" " * 300_000).status_code == 413
    assert locked.http.post(
        "/api/v1/silences", content=b"[" * 100_000, headers={"content-type": "application/json"}
    ).is_client_error


def test_limits_on_entities_and_sensors(serve):
    live = serve(FLEET + "max_entities = 3\nmax_sensors = 2\n")
    live.feed([[{"time": 1e9, "node": f"n{n}", "a": 1, "b": 2, "c": 3} for n in range(10)]])
    assert live.latest() == {f"n{n}": {"a": 1, "b": 2} for n in range(3)}
    counts = live.status()["scoring"]
    assert (counts["received"], counts["sent"], counts["dropped"]) == (30, 6, {"over_limit": 24})


RECORD_ROUTES = "records|qcats|notes|tags"
SCHEMATHESIS = """
parameters."path.name" = "{stream}"
generation.max-examples = 5
phases.coverage.unexpected-methods = ["PATCH"]
"""
BRIEFLY_ON_RECORDS = f"""
[[operations]]
include-path-regex = "{RECORD_ROUTES}"
generation.max-examples = 2
phases.coverage.enabled = false
"""
"""A fleet stream refuses these routes whatever their arguments are, so they are explored on the flights."""


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(serve, tmp_path):
    live = serve(FLEET + FLIGHTS)
    live.feed(ill_fleet().rows())
    flights = [{"time": 1e9 + 600 * n, "origin": "ORD", "dest": "ATL", "delay": n} for n in range(50)]
    live.ingest(flights, "flights")
    live.wait_for_steps(5, "flights")
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{live.url}/openapi.json", "--url", live.url]
    command += ["--checks", "not_a_server_error", "--seed", "1", "--phases", "coverage,fuzzing"]
    for stream, settings, only in (
        ("cluster", BRIEFLY_ON_RECORDS, []),
        ("flights", "", ["--include-path-regex", f"{RECORD_ROUTES}|ingest"]),
    ):
        (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS.format(stream=stream) + settings)
        result = subprocess.run([*command, *only], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-5000:]
    assert "Traceback" not in live.log
