"""The topics between parties, and who may use them."""

from dataclasses import dataclass, replace

from adapters.acl import PLANT, SIGNALS, Grant, control_topics, device_grant, settings_grant, site_grants
from adapters.devices.scope import scopes
from adapters.protocol import Topics
from controller.distributed.admm.messages import OPERATOR
from controller.distributed.admm.views import neighbours
from gridmodel.settings.sources import MqttSource
from gridmodel.site import Site


@dataclass(frozen=True)
class PartyTopics:
    """The topic names the sender, so the broker's ACL authenticates it."""

    site: str

    def between(self, sender: str, receiver: str) -> str:
        return f"{Topics(self.site).root}/{sender}/to/{receiver}"

    def election(self, party: str) -> Topics:
        """The operator takes the site's own `status` and `leader`, which shuts out a central controller."""
        return Topics(self.site if party == OPERATOR else f"{self.site}/{party}")


def agent_user(party: str) -> str:
    return f"{party.removeprefix('@')}-agent"


def party_grants(site: Site, signals: dict[str, list[str]], plant: bool) -> list[Grant]:
    """Each agent, its devices, and whoever feeds signals. `signals` names those that each party uses."""
    topics, grants = PartyTopics(site.name), []
    for party in (OPERATOR, *site.index):
        peers = list(site.index) if party == OPERATOR else [OPERATOR, *neighbours(site, party)]
        device_topics, commands = ((), ()) if party == OPERATOR else control_topics(site, party)
        own = topics.election(party).status, topics.election(party).leader
        sources = [site.sources.get(name) for name in signals[party]]
        read = (
            *(topics.between(peer, party) for peer in peers),
            *(topics.election(peer).status for peer in peers),
            *(topic for source in sources if isinstance(source, MqttSource) for topic in source.topics),
            Topics(site.name).clock,
        )
        write = (topics.between(party, peer) for peer in peers)
        grants.append(Grant(agent_user(party), (*own, *device_topics, *read), (*own, *commands, *write)))
        if party != OPERATOR and (settings := settings_grant(site, [party])).write:
            grants.append(replace(settings, user=f"{party}-settings"))
    others = [grant for grant in site_grants(site, plant) if grant.user in (SIGNALS, PLANT)]
    return [*grants, *(device_grant(site, name) for name in scopes(site)), *others]
