"""Call an engine that lives in another process of this machine, over a Unix socket."""

import contextlib
import itertools
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Client, Connection, Listener
from typing import Any, NoReturn

from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.problem.errors import ImpossibleBoundError
from sossdp_ray.search.engine import Engine
from sossdp_ray.system import stopping

ANSWER_SECONDS = 1.0  # after a stop, the longest wait for an answer


class RemoteEngine:
    """It has the methods of an `Engine` or a `Runner`, made over there from the `arguments`."""

    def __init__(self, socket: str, *arguments: object) -> None:
        self._connection = Client(socket, "AF_UNIX")
        self._is_out_of_step = False  # a call went unanswered
        self._call("open", *arguments)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def close(self) -> None:
        """The other side closes its engine in any case, once the socket is closed."""
        with self._connection, stopping.when(lambda: True):
            if not self._is_out_of_step:
                self._call("close")

    def _call(self, method: str, *arguments: object) -> Any:
        self._is_out_of_step = True
        try:
            self._connection.send((method, arguments))
            for _ in stopping.interruptible(itertools.count(), ANSWER_SECONDS):
                if self._connection.poll(stopping.POLL_SECONDS):
                    break
            answer = self._connection.recv()
        except (EOFError, OSError) as error:
            raise ClusterError("the connection to its head was lost") from error
        self._is_out_of_step = False
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve(listener: Listener, open_engine: Callable[..., Engine]) -> NoReturn:
    """Give each `RemoteEngine` that connects an engine and a thread of its own."""
    while True:
        arguments = listener.accept(), open_engine
        threading.Thread(target=_answer_calls, args=arguments, daemon=True).start()


def _answer_calls(connection: Connection, open_engine: Callable[..., Engine]) -> None:
    with connection, contextlib.suppress(EOFError, OSError), contextlib.ExitStack() as closer:
        engine = None
        while True:
            method, arguments = connection.recv()
            answer = None
            try:
                if method == "open":
                    engine = closer.enter_context(contextlib.closing(open_engine(*arguments)))
                elif method == "close":
                    closer.close()
                else:
                    answer = getattr(engine, method)(*arguments)
            except ImpossibleBoundError as error:
                answer = error
            except Exception as error:  # Ray's own errors could not be unpickled without Ray
                answer = ClusterError(one_line(error))
            connection.send(answer)
