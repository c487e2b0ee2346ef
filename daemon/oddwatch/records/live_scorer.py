"""`LiveFlightScorer` acts on a live feed of flight updates, whenever the feed says that something is due.

It looks for disruptions among the flights on the board before they have finished, and hands finished flights to the
step scorer to be counted.
"""

from collections.abc import Iterator

import numpy as np

from oddwatch.model.ending import REPORTING_AGAIN
from oddwatch.model.finding import STREAM_SUBJECT, RuleResult
from oddwatch.pipeline.outcome import Outcome, isolate_failure
from oddwatch.records.flights.feed import ClockReset, Commit, Evaluate, FlightUpdateFeed, Learn, Moment
from oddwatch.records.flights.live_disruption import JUDGED_SPAN_MS, LiveDisruptionDetector
from oddwatch.records.flights.stall import FeedStall
from oddwatch.records.step_scorer import RecordStepScorer
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import SECOND_MS

_STALL_KEY = "silent", STREAM_SUBJECT, ""


class LiveFlightScorer:
    """`LiveFlightScorer` has no state of its own. It shares its baselines and alerts with the step scorer."""

    def __init__(self, feed: FlightUpdateFeed, detector: LiveDisruptionDetector, steps: RecordStepScorer) -> None:
        self._feed, self._detector, self._steps = feed, detector, steps

    def handle(self, moment: Moment) -> Iterator[Outcome]:
        """Do what the feed asks for, and yield any outcome. A batch of records is left to the caller."""
        steps = self._steps
        match moment:
            case Evaluate():
                yield self._evaluate(moment)
            case Commit():
                yield from self._count_finished(moment.time)
            case Learn():
                self._detector.update_baseline(list(steps.detectors.values()), moment.hours)
            case FeedStall():
                yield Outcome(updates=steps.tuning.raise_now(*moment))
            case ClockReset():
                steps.alerts.turn_back(moment.time)
                steps.time = moment.time

    def stall(self, seconds: float) -> Outcome:
        """Raise the alert for a feed that has sent nothing new for so many seconds."""
        feed = self._feed
        last = feed.time or 0
        time, finding = feed.stall_detector.silence(feed.board, last, last + round(SECOND_MS * seconds))
        return Outcome(updates=self._steps.tuning.raise_now(max(time, feed.evaluated_at), finding))

    def _evaluate(self, moment: Evaluate) -> Outcome:
        """Judge the flights on the board, unless the feed has frozen, and update the alerts."""
        feed, alerts, outcome = self._feed, self._steps.alerts, Outcome()
        elapsed_ms = max(moment.time - (alerts.conditions.clock.time or moment.time), 0)
        results = [self._steps.loss.judge(elapsed_ms / SECOND_MS, moment.updates)]
        with isolate_failure(outcome.errors, "disruption"):
            if frozen := feed.frozen(JUDGED_SPAN_MS):
                results.append(RuleResult("silent", [frozen], lambda _: False))
            else:
                if _STALL_KEY in alerts.conditions.active:
                    outcome.updates = alerts.dismiss(moment.time, {_STALL_KEY}, REPORTING_AGAIN)
                detectors = list(self._steps.detectors.values())
                results += self._detector.judge(detectors, alerts.conditions)
        outcome.updates += self._steps.tuning.update(moment.time, results)
        return outcome

    def _count_finished(self, time: int) -> Iterator[Outcome]:
        """Make a step of the flights on the board that have finished or changed since they were last counted."""
        board, steps = self._feed.board, self._steps
        flights = board.flights
        finished = flights["status"] != SCHEDULED
        rows = np.flatnonzero(flights["unsaved"] & finished)
        if not len(rows):
            return
        flights["unsaved"][rows] = False
        step, outcome = steps.deduplicate(board.batch(rows), flights["key"][rows], flights["seen"][rows] * 1.0)
        if step.size():
            steps.advance(time)
            # A poll may bring only a few flights, so a frame shows all that finished in the last step's time.
            lately = finished & (flights["ended"] > time - SECOND_MS * steps.interval)
            lately[rows] = True
            steps.describe(outcome, step, board.batch(np.flatnonzero(lately)) if steps.makes_frames else step)
        yield outcome
