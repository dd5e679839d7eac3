"""The solver's own process. It reads a site, then answers each question with a plan or a reason."""

import fcntl
import os
import pickle
import signal
import sys
from typing import IO, Any

from controller.daemon.frames import FRAME, framed
from controller.daemon.heap import trim_heap


def _receive(questions: IO[bytes]) -> Any:
    header = questions.read(FRAME.size)
    if len(header) < FRAME.size:
        sys.exit()
    return pickle.loads(questions.read(FRAME.unpack(header)[0]))


def _die_with_parent(lifeline: int) -> None:
    """Have Linux kill this process when the pipe's other end closes, even in the middle of a solve.

    Elsewhere the process ends when it next reads a question.
    """
    if sys.platform == "linux":
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    _die_with_parent(int(sys.argv[1]))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not land among the answers

    import controller.planning.methods.sequential  # noqa: F401  (loaded while the daemon waits for telemetry)
    from controller.planners import make_planner

    planner = make_planner(_receive(sys.stdin.buffer))
    answer: object = "ready"
    while True:
        answers.write(framed(answer))
        answers.flush()
        trim_heap()
        question = _receive(sys.stdin.buffer)
        try:
            answer = planner.plan(*question)
        except Exception as error:
            answer = str(error) or type(error).__name__


if __name__ == "__main__":
    main()
