"""Syncs by the real clients, all in one Node process, and the rows that each of them holds.

syncs = Syncs(stack)
running = [syncs.start(client, f"{proxy.url}/shapes/items", bearer) for client in CLIENTS]
for sync in running:
    sync.expect([1, 2, 3])
"""

import itertools
import time

from tests.support.node import Peer

CLIENTS = ("shape", "tanstack", "tanstack-on-demand", "pglite")


class Syncs:
    """PGlite takes seconds to start, so share one of these among a module's tests."""

    def __init__(self, stack):
        self._peer, self._ids, self._started = Peer(stack, "syncs"), itertools.count(), []

    def start(self, client, url, token=None, key=("id",), load=True, **options):
        """`options` are those of ShapeStream. A client that is on demand loads every row, unless
        `load` is false."""
        given = {"client": client, "url": url, "token": token, "key": key, "options": options}
        sync = Sync(self._peer, next(self._ids), given)
        self._started.append(sync)
        sync.start()
        if load and client.endswith("on-demand"):
            sync.load()
        return sync

    def stop_all(self):
        while self._started:
            self._started.pop().stop()


class Sync:
    def __init__(self, peer, number, given):
        self._peer, self._id, self._given = peer, number, given
        self.client = given["client"]

    def _ask(self, command, **arguments):
        self._peer.tell(command=command, id=self._id, **arguments)
        return self._peer.expect("done", seconds=60)

    def start(self):
        self._ask("start", **self._given)

    def reopen(self, token):
        """As when an app is opened again. PGlite goes on from what it has stored."""
        self.stop()
        self._given["token"] = token
        self.start()

    def stop(self):
        self._ask("stop")

    def load(self, column=None, value=None):
        """Asks for a subset: the rows with this value, or all."""
        self._ask("load", column=column, value=value)

    def hold_stream(self):
        """Keeps the stream's next 409 back until a subset has been answered."""
        self._ask("hold")

    def use_token(self, token):
        self._ask("token", token=token)

    def retry(self):
        """Goes on after an error, as an app's onError can."""
        self._ask("retry")

    @property
    def state(self):
        """Its `rows`, with values as text; those of TanStack's `queries`; the `error` that stopped
        it, as a status and a code; the `statuses` of its requests; and all that it `received`."""
        return self._ask("state")

    def expect(self, values, error=None, column="id", seconds=30):
        """Waits until its rows have just these values in `column`, and it has this error or none.
        So must each of TanStack's live queries, which is what an app shows. Returns its state."""
        wanted, deadline = (sorted(map(str, values)), error), time.monotonic() + seconds
        while True:
            state = self.state
            views = [state["rows"], *state["queries"]]
            held = [
                (sorted(str(row.get(column)) for row in rows), state["error"]) for rows in views
            ]
            if state["statuses"] and all(one == wanted for one in held):
                return state
            assert time.monotonic() < deadline, (
                f"{self.client} has {held} after {state['statuses']}"
            )
            time.sleep(0.05)
