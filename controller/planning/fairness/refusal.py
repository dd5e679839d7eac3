"""Only `sequential` plans the fair rule. It needs every home's surplus, which ADMM keeps private."""

from gridmodel.errors import InputError
from gridmodel.site import Site


def is_fair(site: Site) -> bool:
    return site.feeder is not None and site.feeder.settings.curtailment == "fair"


def refuse_fair(site: Site, method: str) -> None:
    if is_fair(site):
        raise InputError(
            f'{site.path.name}: feeder.curtailment: the {method} method cannot plan "fair"; '
            'use the method sequential, or curtailment = "cheapest"'
        )
