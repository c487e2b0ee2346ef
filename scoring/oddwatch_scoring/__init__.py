"""This package holds Oddwatch's numerical methods, and can be used without the daemon.

It does no I/O, reads no clock and knows no sensor names. Every public name in it keeps working in later releases.
"""

from oddwatch_scoring.entropy import StreamingEntropy
from oddwatch_scoring.outlying import Outliagnostics, outliagnostics
from oddwatch_scoring.qcat import ContextSummary, Qcat, QcatEnsemble, Scores
from oddwatch_scoring.robust import ZScores, zscores
from oddwatch_scoring.shape import scagnostics

__all__ = [
    "ContextSummary",
    "Outliagnostics",
    "Qcat",
    "QcatEnsemble",
    "Scores",
    "StreamingEntropy",
    "ZScores",
    "outliagnostics",
    "scagnostics",
    "zscores",
]
