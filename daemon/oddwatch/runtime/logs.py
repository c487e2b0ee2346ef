"""This module formats the daemon's log for a terminal, for systemd's journal, or as lines of JSON."""

import json
import logging
import os
import re
import sys

from oddwatch_collectors.times import SECOND_MS, format_time

_SYSLOG_LEVELS = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


def _on_journal() -> bool:
    """Return whether stderr goes to journald, in which case systemd sets JOURNAL_STREAM to its device and inode."""
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class _LineFormatter(logging.Formatter):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._line_style = style

    def format(self, record: logging.LogRecord) -> str:
        time = format_time(int(record.created * SECOND_MS))
        level, message = record.levelname, record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._line_style == "json":
            fields = {"time": time, "level": level.lower(), "logger": record.name, "message": message}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        prefix = f"<{_SYSLOG_LEVELS.get(level, 6)}>" if self._line_style == "journal" else f"{time[:19]}Z {level:7} "
        # Names from senders appear in messages, so control characters are escaped.
        message = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], message)
        return "\n".join(prefix + line for line in (message, *trace.splitlines()))


def configure_logs(level: str, style: str) -> None:
    """Send the log to stderr in a style: `text`, `journal`, `json`, or `auto` to choose between the first two."""
    if style == "auto":
        style = "journal" if _on_journal() else "text"
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter(style))
    # Libraries stay at warnings: at lower levels they print addresses, which can hold keys.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("oddwatch").setLevel(level.upper())
    logging.captureWarnings(True)
