"""An inventory labels its nodes however the file was saved, and a warning says when it matches few nodes."""

import pytest

from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.inventory import read_inventory
from tests.rig.bad_days import NODES, T0, Days, batch
from tests.rig.daemon import FLEET
from tests.rig.fleet import Fleet
from tests.rig.programs import eventually


@pytest.fixture
def inventory(tmp_path):
    def write(text):
        (tmp_path / "nodes.csv").write_text(text)
        return tmp_path / "nodes.csv"

    return write


def placed(nodes, **settings):
    days = Days(**settings)
    days.apply(Data(0, batch([(T0, node, "t", number) for number, node in enumerate(nodes)]), True))
    frame = days.outcomes[-1].frame
    return dict(zip(frame.entities, frame.labels, strict=True)), days.pipeline.warnings()


@pytest.mark.parametrize("group_by", ["Node Type", "node_type", "NODE-TYPE"])
@pytest.mark.parametrize(
    "text",
    [
        "node,rack,node_type\nn1,1,gpu\nn2,1,gpu\nn3,1,gpu\n",
        " Host Name ; RACK ; Node Type ;Notes\n N1 ;1,0; gpu\xa0;NA\nN2;1,00;gpu;-\nN3;1.0E+00;GPU;#N/A\n",
        'Node,Rack,Node-Type\nn001.example.org,01,gpu\nn002.example.org,\'01,gpu\nn003.example.org,="01",gpu\n',
        "".join(f'{{"node": "n{number}", "rack": 1.0, "node type": "gpu"}}\n' for number in (1, 2, 3)),
    ],
)
def test_labels_do_not_depend_on_how_an_inventory_was_saved(inventory, text, group_by):
    labels = {node: {"rack": "1", "node_type": "gpu", "group": "gpu"} for node in ("n1", "n2/0", "n3.example.org")}
    assert placed(labels, inventory=inventory(text), group_by=group_by) == (labels, [])


def test_values_that_only_look_like_numbers_stay_and_a_total_is_no_node(inventory):
    path = inventory("node;rack\na;1E2\nb;1.10\nc;1,1\nd;1.000\ne;none\nTotal;3\n")
    assert [own["rack"] for own in read_inventory(path).values()] == ["1E2", "1.10", "1.1", "1.000", "none"]


def test_a_rack_is_the_same_in_a_name_the_inventory_and_a_group(inventory):
    group = {"name": "first", "match": "C-*", "labels": {"Rack": "001"}}
    labels, _ = placed(["c-01-1", "c-01-2"], inventory=inventory("node,rack\nc-1-1,1.0\n"), group=[group])
    assert [(own["rack"], own["group"]) for own in labels.values()] == [("1", "first")] * 2


def test_a_row_is_of_one_node_only(inventory):
    path = inventory("node,rack\nn1,1\nm1.a.org,2\nm1.b.org,3\nk1,4\n")
    labels, _ = placed(["n1", "n01", "M1.b.org", "k1.a.org", "k1.b.org"], inventory=path)
    assert {node: own["rack"] for node, own in labels.items() if "rack" in own} == {"n1": "1", "M1.b.org": "3"}


def test_nodes_that_an_inventory_lists_apart_stay_apart(inventory):
    days = Days(inventory=inventory("node,rack\nn1,1\nn01,2\n"))
    days.apply(Data(0, batch([(T0, "n1", "t", 1), (T0, "N01", "u", 1)]), True))
    assert days.outcomes[-1].frame.entities == ["N01", "n1"]


def test_an_inventory_that_places_few_nodes_is_warned_about_with_examples(inventory):
    path = inventory("node,rack\nn1,1\nbmc-n2,1\n")
    assert placed(["n1", "n2", "n3"], inventory=path)[1] == [
        f"the inventory {path} places 1 of 3 nodes: it lacks 'n2', 'n3', and lists 'bmc-n2' instead"
    ]


@pytest.mark.slow
def test_the_daemon_logs_a_warning_once_and_has_it_in_its_status(inventory, daemon):
    path = inventory("node,rack\nelsewhere,1\n")
    live = daemon(FLEET + f'inventory = "{path}"')
    live.feed(Fleet(3, 8).rows())
    eventually(lambda: live.status()["warnings"])
    (warning,) = live.status()["warnings"]
    assert "places 0 of 8 nodes" in warning
    assert live.log.count(warning) == 1


def test_a_label_that_no_node_has_is_warned_about():
    _, warnings = placed(NODES, group_by="partition", group=[{"name": "gpu", "labels": {"kind": "gpu", "rack": "1"}}])
    assert warnings == [
        "the group gpu goes by the label 'kind', which no node has; the labels are 'rack', 'slot'",
        "group_by goes by the label 'partition', which no node has; the labels are 'rack', 'slot'",
    ]
    assert Days(group_by="partition").pipeline.warnings() == []


def test_a_silent_node_is_removed_when_its_row_is_gone_and_not_when_it_is_respelled(inventory):
    def listing(nodes):
        return inventory("node,rack\n" + "".join(f"{node},1\n" for node in nodes))

    days = Days(inventory=listing(f"{node}.a.org" for node in NODES)).live(range(10))
    days.live(range(10, 30), nodes=NODES[1:]).restart(inventory=listing(map(str.upper, NODES)))
    assert [event.entities for event in days.firing] == [NODES[:1]]
    days.restart(inventory=listing(map(str.upper, NODES[1:])))
    assert days.firing == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,rack\nn1,1\nn2,1\nn3,1,5\n", "line 4: 3 cells, where the header has 2"),
        ("node,rack\nn1,1\nn1,01\nn1,2\n", "line 4: 'n1' is listed twice"),
    ],
)
def test_a_doubtful_row_is_an_error(inventory, text, message):
    with pytest.raises(InputError, match=message):
        read_inventory(inventory(text))
