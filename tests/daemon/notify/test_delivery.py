"""These tests run the outbox and its receivers against servers that fail, without the rest of the daemon."""

import asyncio
import html
import json
import re
import threading
from contextlib import closing, contextmanager
from email.utils import formatdate

import pytest
from apprise import NotifyBase
from markdown_it import MarkdownIt
from paho.mqtt.subscribe import simple
from pydantic import TypeAdapter

from oddwatch.model.event import AlertEvent
from oddwatch.notify import sender
from oddwatch.notify.outbox import Outbox
from oddwatch.notify.receiver import Notification
from oddwatch.notify.receivers.http_errors import MAX_RETRY_AFTER_S, error_for_reply
from oddwatch.notify.receivers.registry import AnyNotifier
from oddwatch.notify.truncate import MAX_JSON_BYTES
from oddwatch.store.state.database import State
from tests.rig.mail import MailServer
from tests.rig.ports import free_port
from tests.rig.programs import Alertmanager, Mosquitto, eventually
from tests.rig.web import WebServer

LINK = "https://odd-watch.example.org/my_site/#stream=big_iron&node=compute-1-5&time=2019-03-21T14%3A00%3A00Z"
THOUSANDS = [f"compute-{rack}-{slot}" for rack in range(100) for slot in range(60)]


def notification(name, entities=None):
    entities, time = entities or [name], "2019-03-21T14:00:00Z"
    details = [f"{entity}: cpu1_temp reads 98 °C{', while like nodes read 54 °C' * 9}." for entity in entities[:8]]
    event = AlertEvent(
        id=name,
        time=time,
        since=time,
        state="firing",
        severity="critical",
        stream="cluster",
        kind="limit",
        kinds=["limit"],
        labels={"subject": entities[0]},
        link="",
        details=details,
        entities=entities,
        sensors=["cpu1_temp"],
        summary=f"{entities[0]}: cpu1_temp reads 98 °C, over its limit.",
        racks=dict.fromkeys(entities, "1"),
    )
    return Notification(event)


def receiver_of(**settings):
    (receiver,) = TypeAdapter(AnyNotifier).validate_python(settings).receivers(lambda _: LINK)
    return receiver


def apprise(server, scheme, rest=""):
    return {"type": "apprise", "urls": [server.url.replace("http", scheme) + rest]}


def notifiers_for(server, path="/hook"):
    return {"webhook": {"type": "webhook", "url": server.url + path}, "apprise": apprise(server, "json", path)}


def subjects(server, channel=None):
    bodies = ["\n".join(map(str, body.values())) for body in server.taken() if body.get("channel") == channel]
    return [re.search(r"(\w+): cpu1_temp", body)[1] for body in bodies]


@pytest.fixture(autouse=True)
def _short_delays(monkeypatch):
    monkeypatch.setattr(sender, "_FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(NotifyBase, "throttle", lambda *_, **__: None)


@pytest.fixture
def delivering(tmp_path):
    """Return a context manager that queues notifications after the stored ones, and yields the queue as it empties."""

    @contextmanager
    def deliver(settings, *notifications):
        with closing((state := State(tmp_path / "state.db")).database), asyncio.Runner() as runner:
            outbox, loop = Outbox(state), runner.get_loop()
            outbox.put([("queue", each) for each in notifications], [])
            task = loop.create_task(outbox.deliver("queue", receiver_of(**settings), list))
            thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),))
            thread.start()
            try:
                yield outbox.queue("queue")
            finally:
                loop.call_soon_threadsafe(task.cancel)
                thread.join()

    return deliver


@pytest.mark.parametrize("dead", ["aaa", "mmm", "zzz"])
def test_a_dead_target_repeats_nothing_blocks_nothing_and_catches_up_after_a_restart(delivering, receiver, dead):
    settings, others = apprise(receiver, "mmost", "/token?channels=aaa,mmm,zzz"), {"aaa", "mmm", "zzz"} - {dead}
    receiver.judge = lambda body: json.loads(body)["channel"] == dead and (404, b"channel is archived")
    with delivering(settings, *map(notification, "abc")) as queue:
        eventually(lambda: sum(seen.status == 404 for seen in receiver.seen) > 3)
        assert (len(queue.waiting), "channel is archived" in queue.error) == (3, True)
    assert [subjects(receiver, channel) for channel in others] == [[*"abc"]] * 2

    receiver.judge = lambda _: None
    with delivering(settings, notification("d")) as queue:
        eventually(lambda: not queue.waiting and not queue.error)
    assert [subjects(receiver, channel) for channel in (dead, *others)] == [[*"abcd"]] * 3


def test_what_waits_for_a_dead_service_in_a_shared_url_is_bounded(delivering, receiver, running, monkeypatch):
    monkeypatch.setattr(sender, "MAX_SKIPPED", 2)
    dead = running(WebServer(lambda *_: (503, b"")))
    url = ", ".join(server.url.replace("http", "json") for server in (dead, receiver))
    with delivering({"type": "apprise", "urls": [url]}, *map(notification, "abcde")) as queue:
        eventually(lambda: len(queue.waiting) == 2 and len(dead.seen) > 3)
        assert (subjects(receiver), queue.counters.snapshot()["dropped"]) == ([*"abcde"], {"queue_full": 3})


def test_an_outage_of_every_target_drops_nothing(delivering, receiver, monkeypatch):
    monkeypatch.setattr(sender, "MAX_SKIPPED", 1)
    receiver.judge = lambda _: len(receiver.seen) < 14 and (503, b"")
    with delivering(apprise(receiver, "mmost", "/token?channels=one,two"), *map(notification, "abc")) as queue:
        eventually(lambda: not queue.waiting)
    assert subjects(receiver, "one") == subjects(receiver, "two") == [*"abc"]


@pytest.mark.parametrize("field", ["to", "cc"])
def test_an_unknown_recipient_or_a_rejected_mail_holds_up_no_other(delivering, running, caplog, field):
    server = running(MailServer())
    server.unknown, server.spam = {"gone"}, b"limit on b "
    recipients = "to=gone@example.org,ops@example.org" if field == "to" else "to=ops@example.org&cc=gone@example.org"
    url = f"mailto://127.0.0.1:{server.port}?from=oddwatch@example.org&{recipients}"
    with delivering({"type": "apprise", "urls": [url]}, *map(notification, "abc")) as queue:
        eventually(lambda: not queue.waiting or queue.counters.snapshot()["errors"] > 3)
        said = json.dumps(queue.counters.snapshot()) + caplog.text
    assert [re.search(rb"limit on (\w)", mail)[1] for mail in server.to("ops")] == [b"a", b"c"]
    assert "550: 'no such user'" in said
    assert field == "to" or "554: 'looks like spam'" in said


@pytest.mark.parametrize("scheme", ["json", "mailto"])
def test_a_service_that_cannot_be_reached_is_named_without_its_address(delivering, scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}/?from=oddwatch@example.org&to=ops@example.org"
    with delivering({"type": "apprise", "urls": [url]}, notification("a")) as queue:
        assert re.fullmatch(rf"the {scheme} service: Connection\w*Error", eventually(lambda: queue.error))


@pytest.mark.parametrize("kind", ["webhook", "apprise"])
@pytest.mark.parametrize("status", [400, 403, 500])
def test_a_rejected_message_is_logged_without_secrets_and_blocks_nothing(delivering, receiver, caplog, kind, status):
    settings = notifiers_for(receiver, "/key%20in/the-path?sig=s3cr3t")[kind]
    echo = b"<p>bad words</p> at /key%20in/the-path?sig=s3cr3t (key in)\n"
    if kind == "webhook":
        settings |= {"username": "me", "password": "pw"}
        echo += b"pw bWU6cHc="
    receiver.judge = lambda body: b"poison" in body and (status, echo)
    with delivering(settings, notification("poison"), notification("a"), notification("b")) as queue:
        eventually(lambda: not queue.waiting)
    assert (subjects(receiver), queue.counters.snapshot()["dropped"], queue.error) == ([*"ab"], {"rejected": 1}, None)
    assert re.search(f"dropped .* alert poison: .*HTTP status {status}: 'bad words at", caplog.text)
    assert not re.search("key|the-path|s3cr3t|pw|bWU6cHc", " ".join(caplog.messages))


def test_a_receiver_that_refuses_everything_for_a_while_loses_nothing(delivering, receiver):
    receiver.judge = lambda _: len(receiver.seen) < 8 and (403, b"")
    with delivering(notifiers_for(receiver)["webhook"], *map(notification, "abc")) as queue:
        eventually(lambda: not queue.waiting)
    assert sorted(subjects(receiver)) == [*"abc"]


def test_a_receiver_that_recovers_during_a_pause_gets_an_alerts_events_in_order(delivering, receiver, monkeypatch):
    async def pause(seconds):
        receiver.status = 200 if any(b'"later"' in seen.body for seen in receiver.seen) else 500

    monkeypatch.setattr(asyncio, "sleep", pause)
    receiver.status = 500
    with delivering(notifiers_for(receiver)["webhook"], notification("a"), notification("a", ["later"])) as queue:
        eventually(lambda: not queue.waiting)
    assert subjects(receiver) == ["a", "later"]


@pytest.mark.parametrize("kind", ["webhook", "apprise"])
def test_retry_after_sets_the_pause(delivering, receiver, monkeypatch, kind):
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0))
    receiver.headers, receiver.judge = {"Retry-After": "77"}, lambda _: not receiver.seen and (429, b"")
    with delivering(notifiers_for(receiver)[kind], notification("a")) as queue:
        eventually(lambda: not queue.waiting)
    assert (pauses, subjects(receiver)) == ([77], ["a"])


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("86400", MAX_RETRY_AFTER_S),
        ("9" * 400, MAX_RETRY_AFTER_S),
        (formatdate(1090, usegmt=True), 90),
        ("Thursday, 01-Jan-70 00:18:10 GMT", 90),
        ("Thu Jan  1 00:18:10 1970", 90),
        (formatdate(5, usegmt=True), 0),
        ("Thu, 01 Jan 99999 00:00:00 GMT", 0),
        *((junk, 0) for junk in ("", "-5", "nan", "soon")),
    ],
)
def test_retry_after_is_seconds_or_a_date_on_the_receivers_clock_and_bounded(header, seconds):
    assert (
        error_for_reply(503, {"retry-after": header, "date": formatdate(1000, usegmt=True)}, b"", []).retry_after_s
        == seconds
    )


@pytest.mark.parametrize("form", ["text", "markdown", "html"])
def test_a_link_stays_a_link_and_a_name_stays_text(receiver, form):
    name = "# <b>n_1</b> \\[x](http://e.example)"
    asyncio.run(receiver_of(**apprise(receiver, "json", f"/?format={form}")).send(notification("a", [name])))
    body = receiver.taken()[0]["message"]
    if form == "text":
        assert body.splitlines()[-1] == LINK
    else:
        page = MarkdownIt().render(body) if form == "markdown" else body
        assert [html.unescape(link) for link in re.findall('href="(.*?)"', page)] == [LINK]
        assert set(re.findall(r"<(\w+)", page)) <= {"p", "a", "br"}
        assert "n_1" in body


@pytest.mark.parametrize(
    "url",
    [
        "slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ",
        "slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ?format=markdown",
        f"discord://{'1' * 24}/{'t' * 64}",
        "tgram://123456789:abcdefg_hijklmnop/100",
        "tgram://123456789:abcdefg_hijklmnop/100?format=markdown",
        "gchat://workspace/key/token",
        "rocket://user:password@localhost/#channel",
        f"pover://{'u' * 30}@{'a' * 30}",
        f"twilio://AC{'a' * 32}:{'b' * 32}@15551234567/15557654321",
    ],
    ids=lambda url: url.partition(":")[0] + url.partition("?")[2],
)
def test_a_large_incident_fits_each_chat_service_with_its_link_and_a_count(monkeypatch, url):
    """The test captures the message at Apprise's last step before the network, so nothing leaves the machine."""
    calls = []
    monkeypatch.setattr(NotifyBase, "_timed_send", lambda service, **call: not calls.append((service, call)))
    asyncio.run(receiver_of(type="apprise", urls=[url]).send(notification("a", THOUSANDS)))
    ((service, call),) = calls
    counted_title = call["title"] if service.overflow_amalgamate_title else ""
    assert len(call["body"]) + len(counted_title) <= min(service.body_maxlen, 3000)
    text = html.unescape(call["title"] + call["body"])
    assert LINK in text or service.body_maxlen == 160
    named = set(re.findall(r"compute-\d+-\d+", text.replace(LINK, "").replace("\\", "")))
    assert f"Not named here: {6000 - len(named)} of 6000" in text


def test_a_chat_service_with_less_room_than_apprise_knows_gets_a_short_message(receiver):
    receiver.judge = lambda body: len(body) > 1000 and (400, b"too long")
    asyncio.run(receiver_of(**apprise(receiver, "json")).send(notification("a", THOUSANDS)))
    (taken,) = receiver.taken()
    assert taken["message"].endswith(f"of 6000.\n{LINK}")


def assert_shortened(message, limit):
    record = json.loads(message)
    kept = len(record["entities"])
    assert limit / 3 < len(message) <= limit
    assert (record["entities"], record["omitted"]["entities"]) == (THOUSANDS[:kept], 6000 - kept)
    assert list(record["racks"]) == record["entities"]


@pytest.mark.parametrize(("limit", "status"), [(MAX_JSON_BYTES, 500), (2000, 413), (10_000, 400)])
def test_a_large_incident_fits_a_webhook(receiver, limit, status):
    receiver.judge = lambda body: len(body) > limit and (status, b"")
    asyncio.run(receiver_of(**notifiers_for(receiver)["webhook"]).send(notification("a", THOUSANDS)))
    assert_shortened(receiver.seen[-1].body, limit)


def test_a_large_incident_fits_a_broker(running, tmp_path):
    broker = running(Mosquitto(tmp_path / "broker", "allow_anonymous true\nmax_packet_size 40000"))
    # The retained greeting ends this first visit, which leaves a session that collects the alert.
    reader = {"hostname": "127.0.0.1", "port": broker.port, "qos": 1, "client_id": "reader", "clean_session": False}
    broker.publish(("hello", "hello"), retain=True, qos=0)
    simple(["hello", "alerts"], **reader)
    asyncio.run(receiver_of(type="mqtt", url=broker.url, topic="alerts").send(notification("a", THOUSANDS)))
    assert_shortened(simple("alerts", **reader).payload, 40_000)


def test_large_incidents_fit_alertmanager_and_a_proxy_before_it(running, receiver, tmp_path):
    server, proxy = running(Alertmanager(tmp_path / "alertmanager", receiver.url)), running(WebServer())
    events = [notification(str(n), THOUSANDS[n:]).event for n in range(70)]
    proxy.judge = lambda body: len(body) > 20_000 and (413, b"")
    for url in (server.url, proxy.url):
        asyncio.run(receiver_of(type="alertmanager", urls=[url]).refresh(events))
    for alerts in (server.alerts(), [alert for batch in proxy.taken() for alert in batch]):
        notes = sorted((alert["annotations"] for alert in alerts), key=lambda note: int(note["id"]))
        assert len(notes) == 70
        *names, rest = notes[0]["entities"].split(", ")
        assert (names, rest) == (THOUSANDS[: len(names)], f"and {6000 - len(names)} more")
        assert len("".join(notes[0].values())) < 4096
