"""These tests check that every rule describes itself, and that a new rule needs only its class and a line in the
list.
"""

import pkgutil
from importlib import import_module
from typing import get_args

import numpy as np
import pytest

from oddwatch.config_file.loader import load_config
from oddwatch.fleet import detectors
from oddwatch.fleet.detectors.base import Detector, GroupDetector, clear_where
from oddwatch.model.finding import Finding, Kind, RuleResult
from oddwatch.report.rule_catalogue import advice, all_rules
from oddwatch_collectors.errors import InputError
from tests.rig.room import Room

RELEASED_NAMES = """hot_part warm_inlet odd_fan odd_cooling stopped_fan weak_gpu slow_clock gpu_error narrow_link
    lost_part stuck_sensor frozen_controller unexplained sensor_fault limit silent loss fleet_shift widening shape
    straggler breaker disruption foreseen"""


class PowerSpike(GroupDetector):
    rule = "power_spike"
    kinds = ("outlier",)
    description = "A node draws more than its power supplies are rated for."
    advice = "Check the node's power cap."

    MAX_WATTS = 2000

    def judge(self, view):
        watts = view.model_input.values[:, [sensor.name for sensor in view.sensors].index("power")]
        findings = [
            Finding(rule=self.rule, kind="outlier", subject=node, entities=(node,), summary=f"{node} draws too much.")
            for node in np.array(view.entities.names)[watts > self.MAX_WATTS].tolist()
        ]
        return RuleResult(self.rule, findings, clear_where(view, view.model_input.fresh))


@pytest.fixture
def power_spike():
    """Register `PowerSpike`, as its line in the list of detectors would."""
    detectors.GROUP_DETECTORS.append(PowerSpike)
    yield
    detectors.GROUP_DETECTORS.remove(PowerSpike)


def test_a_new_rule_fires_and_has_its_name_and_advice_known(power_spike):
    room = Room().run(10, lambda minute, table: table.set("compute-1-7", "power", 2500))
    assert [(page.rules, page.entities) for page in room.pages] == [(["power_spike"], ["compute-1-7"])]
    assert all_rules()["power_spike"].description == PowerSpike.description
    assert advice("power_spike", "outlier") == "Check the node's power cap."


def test_every_released_rule_is_described():
    rules = all_rules()
    assert set(RELEASED_NAMES.split()) <= rules.keys()
    for rule in rules.values():
        assert rule.description.endswith(".") and rule.advice.endswith("."), rule.name
        assert set(rule.kinds) <= set(get_args(Kind)), rule.name


def test_every_detector_in_the_package_is_listed_under_a_name_of_its_own():
    modules = [
        import_module(found.name) for found in pkgutil.iter_modules(detectors.__path__, f"{detectors.__name__}.")
    ]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    names = [cls.rule for cls in classes if issubclass(cls, Detector) and hasattr(cls, "rule")]
    assert len(names) == len(set(names))
    assert set(names) <= all_rules().keys()


@pytest.mark.parametrize("kind", get_args(Kind))
def test_evidence_of_an_unknown_rule_gets_the_advice_for_its_kind(kind):
    assert advice("no_such_rule", kind).endswith(".")


def test_a_notifier_may_name_a_new_rule_and_a_wrong_name_gets_the_list(power_spike, tmp_path):
    path = tmp_path / "oddwatch.toml"
    text = '[[stream]]\nname = "c"\n[[notifier]]\ntype = "webhook"\nurl = "http://127.0.0.1:9/"\nrules = ["%s"]\n'
    path.write_text(text % "power_spike")
    assert load_config(path).notifier[0].rules == ["power_spike"]
    path.write_text(text % "hot_prat")
    with pytest.raises(InputError, match=r"notifier\[0\]\.rules\[0\]: must be one of .*'hot_part'.*'power_spike'"):
        load_config(path)
