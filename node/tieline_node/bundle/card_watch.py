"""Noticing that a running node's cards were changed."""

import logging
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from tieline.errors import InputError
from tieline_node.bundle.cards import Card, read_peers
from tieline_node.bundle.folder import Bundle

_SECONDS = 0.25
_log = logging.getLogger(__name__)


class CardWatch:
    """While it is entered, `bundle` is replaced whenever the cards change. A slow disk holds up only its thread."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self._complaint = ""
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        if self.bundle.own:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def _watch(self) -> None:
        while not self._stopping.wait(_SECONDS):
            try:
                self._take(read_peers(self.bundle.folder, self.bundle.area.name))
            except (InputError, OSError) as error:
                if str(error) != self._complaint:
                    _log.error("%s The node goes on with the cards that it had.", error)
                self._complaint = str(error)
            else:
                self._complaint = ""

    def _take(self, cards: Mapping[str, Card]) -> None:
        if cards != self.bundle.cards:
            bundle = replace(self.bundle, cards=cards)
            bundle.contacts()  # which refuses a card that cannot be used
            self.bundle = bundle
