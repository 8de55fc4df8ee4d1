"""A live operator's neighbours as they come and go: new cards are taken up, and the state of the borders is logged."""

import logging

from tieline.joining.relations import Relations
from tieline_node.bundle.card_watch import CardWatch
from tieline_node.bundle.cards import listings
from tieline_node.group.links import Links
from tieline_node.group.member import OperatorMember
from tieline_node.group.membership import GroupEndpoint

_log = logging.getLogger(__name__)


class Acquaintances:
    """Call `update` now and then. For an area of a split it does nothing."""

    def __init__(self, watch: CardWatch, links: Links, endpoint: GroupEndpoint) -> None:
        self._watch, self._links, self._endpoint = watch, links, endpoint
        self._bundle = watch.bundle
        self._relations: Relations | None = None
        self._logged: set[str] = set()

    def update(self) -> None:
        """Act on what has changed."""
        member, bundle = self._endpoint.member, self._watch.bundle
        if not isinstance(member, OperatorMember):
            return
        if bundle is not self._bundle:
            self._bundle = bundle
            self._links.take_contacts(bundle.contacts())
            self._endpoint.take_neighbours(as_newcomer=member.take_cards(listings(bundle.cards)))
            _log.info("The cards have changed.", extra={"fields": {"neighbours": member.neighbours}})
        if member.relations is not self._relations:
            self._relations = member.relations
            texts = (*member.relations.warnings, *member.relations.pairing.notes)
            for text in texts:
                if text not in self._logged:
                    _log.warning("%s", text)
            self._logged = set(texts)
