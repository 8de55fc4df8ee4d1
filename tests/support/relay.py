"""A piece of cable on loopback, which records what passes and can be cut, silenced or written to."""

import select
import socket
from contextlib import suppress
from threading import Event, Lock, Thread

HOST = "127.0.0.1"


def free_port():
    with socket.create_server((HOST, 0)) as sock:
        return sock.getsockname()[1]


class Relay:
    def __init__(self, target_port):
        self._target, self._listener = (HOST, target_port), socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self.conversations = []  # of each connection: (whether it is the server's, bytes)
        self.is_silent = self._is_cut = False
        self._ends, self._lock, self._stopping = {}, Lock(), Event()
        self._thread = Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self.cut()
        self._listener.close()

    def cut(self):
        with self._lock:
            self._is_cut = True
            for end in self._ends:
                end.close()
            self._ends.clear()

    def mend(self):
        self._is_cut = self.is_silent = False

    def _run(self):
        while not self._stopping.is_set():
            with suppress(OSError, ValueError):  # an end may be closed meanwhile
                for ready in select.select([self._listener, *(() if self.is_silent else self._ends)], [], [], 0.05)[0]:
                    with self._lock:
                        self._accept() if ready is self._listener else self._pass_on(ready)

    def _accept(self):
        client, server, record = self._listener.accept()[0], socket.socket(), []
        if self._is_cut or server.connect_ex(self._target):
            client.close()
            server.close()
            return
        self.conversations.append(record)
        self._ends |= {client: (server, False, record), server: (client, True, record)}

    def _pass_on(self, end):
        if end not in self._ends or self.is_silent:
            return
        other, is_servers, record = self._ends[end]
        with suppress(OSError):
            if data := end.recv(60_000):
                record.append((is_servers, data))
                other.sendall(data)
                return
        for one in (end, other):
            del self._ends[one]
            one.close()
