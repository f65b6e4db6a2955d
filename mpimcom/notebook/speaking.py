"""Messages and progress for a caller in Python."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpimcom.config.model import Config
from mpimcom.errors import MpimcomError
from mpimcom.run.job import Listener
from mpimcom.run.outcomes import Outcome

_BAR = 30  # characters


class _Once(logging.Handler):
    def __init__(self, reword: Callable[[str], str], onward: list[logging.Handler], propagates: bool) -> None:
        super().__init__()
        self._reword, self._onward, self._propagates, self._said = reword, onward, propagates, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := self._reword(record.getMessage())) not in self._said:
            self._said.add(message)
            record.msg, record.args = message, None
            for handler in self._onward:
                handler.handle(record)
            if self._propagates:
                logging.getLogger().callHandlers(record)


@contextmanager
def plain_speech(names: Callable[[], Mapping[str, str]]) -> Iterator[None]:
    """Say each thing once. `names` gives, for some paths, the words to use in messages and errors instead."""

    def reword(text: str) -> str:
        for path, name in sorted(names().items(), key=lambda each: -len(each[0])):
            text = text.replace(path, name)
        return text

    logger = logging.getLogger("mpimcom")
    handlers, propagates = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [_Once(reword, handlers, propagates)], False
    try:
        yield
    except MpimcomError as error:
        error.args = (reword(str(error)),)
        raise error from None
    finally:
        logger.handlers, logger.propagate = handlers, propagates


class NotebookProgress(Listener):
    """One line that rewrites itself, under Jupyter only."""

    def started(self, config: Config, seconds_by_block: Mapping[int, float]) -> None:
        self._costs, self._fractions, self._shown = seconds_by_block, dict[int, float](), -1

    def advanced(self, number: int, fraction: float) -> None:
        self._fractions[number] = fraction
        share = sum(self._costs[k] * done for k, done in self._fractions.items()) / sum(self._costs.values())
        if "ipykernel" in sys.modules and (percent := round(100 * share)) > self._shown:
            self._shown, bar = percent, "█" * round(_BAR * share)
            print(f"\rcoadding {bar:·<{_BAR}} {percent}%", end="\n" * (percent == 100), flush=True)

    def finished(self, outcome: Outcome) -> None:
        self.advanced(outcome.number, 1.0)
