"""These tests check that Apprise's replies are observed without patching it, and fail if its plugins change shape."""

import ast
import asyncio
import smtplib
from pathlib import Path

import apprise
import pytest
import requests
from apprise.plugins.discord import NotifyDiscord
from apprise.plugins.email.smtp import AppriseSMTPController

from oddwatch.notify.receiver import DeliveryError
from oddwatch.notify.receivers.apprise.replies import instrument, listen
from oddwatch.notify.receivers.apprise.subclassing import Subclasser
from tests.daemon.notify.test_delivery import notification, receiver_of
from tests.rig.web import WebServer

CLIENT = "original"


class Parent:
    def send(self):
        return CLIENT

    @property
    def token(self):
        return (lambda: CLIENT)()


class Child(Parent):
    def send(self, *, suffix="!"):
        return CLIENT, super().send() + suffix


def test_a_subclass_uses_the_substitute_in_methods_properties_and_parents_and_the_original_does_not():
    derived = Subclasser({"CLIENT": "substitute"}).subclass(Child)()
    assert (derived.send(), derived.token) == (("substitute", "substitute!"), "substitute")
    assert (Child().send(), Child().token) == (("original", "original!"), "original")


def test_sending_changes_no_library_and_no_other_service_reports(receiver):
    def members():
        owners = requests, requests.Session, smtplib.SMTP, AppriseSMTPController, type(other)
        return [dict(vars(owner)) for owner in owners]

    url = receiver.url.replace("http", "json")
    other = apprise.Apprise.instantiate(url)
    before = members()
    asyncio.run(receiver_of(type="apprise", urls=[url]).send(notification("a")))
    replies = []
    with listen(url, replies.append):
        assert other.notify("b")
    assert (members(), replies) == (before, [])
    assert requests.Session.send.__code__.co_filename == requests.sessions.__file__


def test_receivers_that_send_at_once_each_get_their_own_reply(running):
    statuses = [401, 404, 502, 503]
    servers = [running(WebServer(lambda *_, status=status: (status, b""))) for status in statuses]
    receivers = [receiver_of(type="apprise", urls=[server.url.replace("http", "json")]) for server in servers]

    async def send():
        return await asyncio.gather(*(each.send(notification("a")) for each in receivers), return_exceptions=True)

    assert [str(error) for error in asyncio.run(send())] == [f"the json service: HTTP status {n}" for n in statuses]


def test_a_service_that_inherits_its_requests_reports_too(receiver, monkeypatch):
    receiver.status = 503
    service = apprise.Apprise.instantiate(f"guilded://{'1' * 24}/{'t' * 64}")
    assert isinstance(service, NotifyDiscord)
    monkeypatch.setattr(service, "notify_url", receiver.url)
    instrument(service)
    replies = []
    with listen("", replies.append):
        assert not service.notify("a")
    assert [(type(reply), str(reply)) for reply in replies] == [(DeliveryError, "HTTP status 503")]


def statements_of(module):
    """Yield each statement of a module or its classes, after the class's name if it is a plain method or a property."""
    for outer in module.body:
        if not isinstance(outer, ast.ClassDef):
            yield None, outer
            continue
        for inner in outer.body:
            is_plain = isinstance(inner, ast.FunctionDef) and set(map(ast.unparse, inner.decorator_list)) <= {
                "property"
            }
            yield outer.name if is_plain else None, inner


@pytest.mark.slow
def test_every_plugin_makes_its_requests_where_a_subclass_can_redirect_them():
    """A request is redirected if a method or a property of a class makes it through the global name `requests`."""
    redirected = {"request", "get", "post", "put", "patch", "delete"}
    sends_nothing = {"codes", "exceptions", "RequestException", "TooManyRedirects", "Response"}
    owners = set()
    for path in (Path(apprise.__file__).parent / "plugins").rglob("*.py"):
        tree = ast.parse(path.read_text())
        for owner, statement in statements_of(tree):
            for node in ast.walk(statement):
                assert not (isinstance(node, ast.ImportFrom) and node.module == "requests"), path
                is_use = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "requests"
                if is_use and node.attr not in sends_nothing:
                    assert owner and node.attr in redirected, (path, node.lineno)
                    owners.add(owner)
    assert len(owners) > 100
    assert {name for name in owners if not name.startswith("Notify")} == {"GoogleOAuth"}
