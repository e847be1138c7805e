"""Building a base store from tables or from a model, with nothing reconciled."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from daskrecon.config.job_config import Config
from daskrecon.errors import InputError
from daskrecon.job.output import Output
from daskrecon.job.plan import make_plan
from daskrecon.job.sources import gather, hierarchy_of
from daskrecon.store import writing
from daskrecon.store.arrays import Group
from daskrecon.store.base_update import BaseUpdate

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")


def prepare(config: Config, client: Callable[[], "Client"], overwrite: bool) -> None:
    with Output(config, "base") as output:
        if output.root and output.root.nodes and not overwrite:
            raise InputError(f"{output.folder}: exists. Give --overwrite, or another output.")
        hierarchy = hierarchy_of(config)
        plan = make_plan(gather(config, hierarchy, None, client), None, client)
        fits = plan.sources.fits
        groups = [] if fits is None else [Group("model", fits, {})]
        top = Group("", plan.inputs.base, plan.grid.chunks)
        writing.create(
            output.lock(), writing.Contents("base", {}, top, groups, BaseUpdate.whole(top))
        )
    log.info(f"{output.folder} holds the base forecasts: {plan.describe()['size']}")
