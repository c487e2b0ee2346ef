"""These tests check that every place which accepts a node list reads the same grammar."""

import pytest
from pydantic import ValidationError

from oddwatch.config.fleet import GroupSettings
from oddwatch_collectors.files.inventory import read_inventory
from oddwatch_collectors.hostlist import NodeSet, expand_hostlist
from oddwatch_collectors.transports.http.scrape import ScrapeCollector


def addresses(targets):
    return ScrapeCollector(type="scrape", targets=targets).addresses()


@pytest.mark.parametrize("listed", ["n[01-02],g7", "n[01,02], g7", "n0[1-2],g[7]", "n[01-01,02],g7,"])
def test_a_list_names_the_same_nodes_everywhere(listed, tmp_path):
    nodes, others = ["n01", "n02", "g7"], ["n1", "n03", "g70"]
    (tmp_path / "nodes.csv").write_text(f'node,rack\n"{listed}",1\n')
    assert expand_hostlist(listed) == list(addresses([listed])) == list(read_inventory(tmp_path / "nodes.csv")) == nodes
    assert addresses({listed: "bmc[1,3],bmc9"}) == {"n01": "http://bmc1", "n02": "http://bmc3", "g7": "http://bmc9"}
    assert [node for node in nodes + others if node in NodeSet(listed)] == nodes
    assert [node for node in nodes + others if GroupSettings(name="g", match=listed.upper()).matches(node)] == nodes


@pytest.mark.parametrize(
    ("target", "urls"),
    [
        ("https://b[1-2]:8443/x", ["https://b1:8443/x", "https://b2:8443/x"]),
        ("[fd00::[1-2]]:9100,[::1]", ["http://[fd00::1]:9100", "http://[fd00::2]:9100", "http://[::1]"]),
        ("http://me:a,b@n1/x,y?c[]=d,e&f[0]=g", ["http://me:a,b@n1/x,y?c[]=d,e&f[0]=g"]),
        ("http://n1/x, https://n2/y", ["http://n1/x", "https://n2/y"]),
    ],
)
def test_a_url_keeps_its_own_commas_and_brackets(target, urls):
    assert list(addresses([target]).values()) == urls


@pytest.mark.parametrize("wrong", ["n[01-", "n[09-01]", "n[1-99999999]"])
def test_a_wrong_list_is_refused_everywhere_and_no_password_is_quoted(wrong):
    with pytest.raises(ValueError, match="node list"):
        NodeSet(wrong)
    with pytest.raises(ValidationError, match="node list"):
        GroupSettings(name="g", match=wrong)
    with pytest.raises(ValidationError, match="targets") as refused:
        addresses([f"http://me:sesame@{wrong}"])
    assert "sesame" not in str(refused.value)
