"""This module is a small SMTP server that records the mails which it accepts."""

import socketserver

from tests.rig.programs import Serving


class MailServer(Serving, socketserver.ThreadingTCPServer):
    """`MailServer` refuses the users named in `unknown`, and any mail that contains `spam`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Session)
        self.port, self.unknown, self.spam, self.mails = self.server_address[1], set(), b"\0", []

    def to(self, name):
        return [text for names, text in self.mails if name in names]


class _Session(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        names = []
        for line in self.rfile:
            verb, reply = line[:4].upper(), b"250 ok"
            if verb == b"MAIL":
                names = []
            elif verb == b"RCPT" and (name := line.decode().partition("<")[2].partition("@")[0]):
                if name in self.server.unknown:
                    reply = b"550 no such user"
                else:
                    names.append(name)
            elif verb == b"DATA":
                self.wfile.write(b"354 go on\r\n")
                if (text := self._read_text()) is None:
                    return
                if self.server.spam in text:
                    reply = b"554 looks like spam"
                else:
                    self.server.mails.append((names, text))
            self.wfile.write(reply + b"\r\n")

    def _read_text(self):
        """Return the text of a mail, or None if the sender hangs up before its end."""
        lines = []
        for line in self.rfile:
            if line == b".\r\n":
                return b"".join(lines)
            lines.append(line)
        return None
