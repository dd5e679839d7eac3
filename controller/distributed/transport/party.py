"""A party file: whose agent runs here, beside a site file that holds only what that party knows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from controller.distributed.admm.messages import OPERATOR
from controller.distributed.admm.validation import MAX_SIZE_KW
from controller.distributed.admm.views import neighbours
from controller.planning.fairness.refusal import refuse_fair
from gridmodel.errors import InputError, quoted
from gridmodel.io.sitefile import load_site
from gridmodel.io.sitesignals import beside
from gridmodel.io.tomlfile import read_toml, validated
from gridmodel.settings.base import Name, Table
from gridmodel.site import Site

FORMAT = 1
PARTY_FILE, SITE_FILE = "party.toml", "site.toml"


class PartyDocument(Table):
    format: Literal[1]
    role: Literal["microgrid", "operator"]
    site: str = Field(SITE_FILE, min_length=1)
    microgrid: Name | None = None
    on_feeder: bool = Field(True, strict=True)
    standing_export_kw: float | None = Field(None, ge=0, le=MAX_SIZE_KW, strict=True)

    @model_validator(mode="after")
    def _is_one_party(self) -> Self:
        if (self.role == "microgrid") != (self.microgrid is not None):
            raise ValueError('the key "microgrid" goes with role = "microgrid", and only with it')
        if self.standing_export_kw is not None and not (self.microgrid and self.on_feeder):
            raise ValueError('the key "standing_export_kw" is only for a microgrid on a feeder')
        return self


@dataclass(frozen=True)
class Role:
    """`name` is a microgrid's, which then comes first in `site`, or `OPERATOR`."""

    name: str
    site: Site
    on_feeder: bool
    standing_export_kw: float | None = None

    @property
    def peers(self) -> list[str]:
        return (
            list(self.site.index) if self.name == OPERATOR else [OPERATOR, *neighbours(self.site, self.name)]
        )


def load_party(path: Path) -> Role:
    """Read a party file. Its folder, or the site file beside it, will do too."""
    if path.is_dir() or (path.name == SITE_FILE and path.with_name(PARTY_FILE).exists()):
        path = (path if path.is_dir() else path.parent) / PARTY_FILE
    parsed = read_toml(path)
    if "role" not in parsed and "tariff" in parsed:
        raise InputError(f"{path}: this is a site file; make the party files with: coopgrid split SITE DIR")
    if type(stated := parsed.get("format")) is int and stated > FORMAT:
        raise InputError(
            f"{path}: format {stated} is newer than this coopgrid, which reads {FORMAT}; upgrade it"
        )
    document = validated(PartyDocument, parsed, path)
    site = load_site(beside(path, "site", document.site))
    refuse_fair(site, "admm")
    if site.mqtt.home_assistant:
        raise InputError(
            f"{site.path}: mqtt.home_assistant: an agent has no entities of its own; take it out"
        )
    if document.microgrid is None:
        _check_peer_proxies(site, list(site.index))
        if site.links:
            raise InputError(f"{site.path}: link: the operator knows no links; take them out")
        return Role(OPERATOR, site, site.feeder is not None)
    name = document.microgrid
    if site.microgrids[0].name != name:
        raise InputError(f"{site.path}: the first microgrid must be {quoted(name)}, as {path.name} says")
    if site.feeder or site.links_of(name) != site.links or list(site.index)[1:] != neighbours(site, name):
        raise InputError(
            f"{site.path}: a microgrid's site has no feeder, only its own links, and after its own table one "
            "for each link's other end, in the links' order; split the whole site again"
        )
    _check_peer_proxies(site, neighbours(site, name))
    return Role(name, site, document.on_feeder, document.standing_export_kw)


def _check_peer_proxies(site: Site, names: list[str]) -> None:
    for name in names:
        if site.microgrids[site.index[name]].battery:
            raise InputError(
                f"{site.path}: microgrid {quoted(name)}: battery: it belongs in that party's own folder"
            )
