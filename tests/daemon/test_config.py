"""These tests check how a config file is read, how its mistakes are reported, and that the manual agrees with it."""

import re

import pytest

from oddwatch.config_file.loader import load_config
from oddwatch_collectors.errors import InputError
from tests.rig.daemon import FLEET, FLIGHTS, oddwatch
from tests.rig.needs import ROOT

MQTT = '[[stream.collector]]\ntype = "mqtt"\nurl = "mqtt://127.0.0.1"\ntopics = ["hpc/#"]\n'
WEBHOOK = '[[notifier]]\ntype = "webhook"\nurl = "http://127.0.0.1:1"\n'
RECORDS = '[[stream]]\nname = "s"\nkind = "records"\ncategories = ["depot"]\nnumbers = ["hours"]\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "c.toml")


def test_check_lists_every_error_with_its_key(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[server]\nlisen = "x"\n'
        + FLEET.replace("5m", "soon")
        + MQTT.replace("mqtt://", "http://me:hunter2@")
        + "qos = 2\n"
    )
    lines = oddwatch("check", "--config", tmp_path / "c.toml", status=2).stderr.splitlines()
    keys = ["server.lisen", "stream[0].step", "stream[0].collector[0].url", "stream[0].collector[0].qos"]
    assert [line.split(": ")[2] for line in lines] == keys
    assert lines[0].endswith("unknown key; did you mean listen?")
    assert "hunter2" not in "".join(lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "stream: is required"),
        ("[stream]\nname = 'a'", "stream: must be a list"),
        ("name = \u201ca\u201d", "curly quotes"),
        (FLEET.replace("fleet", "flet"), "stream[0].kind: must be one of 'fleet', 'records'"),
        (FLEET + FLEET, "2 streams are named 'cluster'"),
        (FLEET + MQTT.replace('"mqtt"', '"amqp"'), "stream[0].collector[0].type: must be one of"),
        (FLEET + MQTT.replace("hpc/#", "hpc/#/x"), "collector[0].topics: 'hpc/#/x' is no topic filter"),
        (FLEET + MQTT + 'format = "xml"', "collector[0].format: unknown format 'xml'"),
        (FLEET + MQTT + 'password_file = "gone"', "collector[0].password_file: cannot read"),
        (FLEET + 'name_pattern = "("', "stream[0].name_pattern: not a regular expression"),
        (FLEET + 'inventory = "c.toml"', "stream[0].inventory: "),
        (FLEET + '[[notifier]]\ntype = "webhook"\nurl = "x"', "notifier[0].url: expected a URL"),
        (FLEET + '[[notifier]]\ntype = "pigeon"', "type: must be one of 'alertmanager', 'webhook', 'apprise', 'mqtt'"),
        (FLEET + WEBHOOK + 'rules = ["limit", "hot"]', "notifier[0].rules[1]: must be "),
        (FLEET + '[[notifier]]\ntype = "apprise"\nurls = ["x"]', "Apprise cannot use URL number 1"),
        ('[server]\nlisten = "0.0.0.0:9750"\n' + FLEET, "set [server.tokens], or allow_unauthenticated"),
        ('[server.tokens]\nadmin = "short"\n' + FLEET, "server.tokens: the admin token must be 16 or more"),
        (RECORDS + 'measure = "days"', "measure: 'days' is not among the numbers"),
        (RECORDS + '[[stream.qcat]]\nname = "q"\nvary = {depot = 2}', "depot is text"),
        (FLIGHTS + 'timezone = "Mars"', "stream[0].timezone: unknown time zone"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_config_as_an_editor_saves_it(tmp_path, caplog, encoding, end):
    text = FLEET + '[stream.sensor.x]\nunit = "°C"\n'
    assert load(tmp_path, text.replace("\n", end), encoding) == load(tmp_path, text)
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_paths_start_at_the_config_and_may_name_systemds_credentials(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "token").write_text("0123456789abcdef\n")
    server = load(
        tmp_path, '[server]\nlisten = ":9750"\ntokens.read_file = "$CREDENTIALS_DIRECTORY/token"\n' + FLEET
    ).server
    assert (server.state_dir, server.tokens.by_scope()) == (tmp_path / "state", {"read": "0123456789abcdef"})
    assert load(tmp_path, FLEET).server.state_dir == tmp_path / "state"


@pytest.mark.parametrize("path", sorted(ROOT.glob("deploy/**/*.toml")), ids=lambda path: path.stem)
def test_each_sample_loads(path):
    assert load_config(path).stream
