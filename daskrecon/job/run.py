"""The entry points of a job. Slow imports wait until local workers have started their own."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from daskrecon.cluster import ClusterConfig, connect
from daskrecon.config.job_config import Config, load_config
from daskrecon.runtime import fork_server
from daskrecon.store.folder import open_folder

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    client: Client | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Bring a result store up to date with a config's input. Only what is due is computed.

    Args:
        config: a YAML file's path, or a dict whose paths are relative to the working directory.
        client: a Dask client to use, which is left running. The default, None, starts or joins
            the config's `cluster`.
        output: the store. The default, None, takes the config's `output`.
        overwrite: whether to start again from nothing, once the new input has passed its checks.
            The default is False.

    Returns:
        The store's results, opened lazily.

    Raises:
        InputError: the config or the input is bad, or the output is not ours. Nothing changed.
        JobError: the job failed. Finished work is kept, and the same call resumes it.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = {"time": 1, "series": ["all", "a", "b"], "mu": [33.0, 10.0, 20.0], "sigma": 2.0}
    >>> pd.DataFrame(rows).to_csv("forecasts.csv", index=False)
    >>> pd.DataFrame({"parent": "all", "child": ["a", "b"]}).to_csv("edges.csv", index=False)
    >>> config = {"forecasts": "forecasts.csv", "hierarchy": "edges.csv", "methods": ["gaussian"]}
    >>> result = dr.run(config, output="result.zarr")
    >>> result["forecast_mean"].sel(reconciler="gaussian", time=1).round(6).values
    array([32., 11., 21.])
    """
    loaded = load_config(config).with_output(output)
    run_job(loaded, client, overwrite)
    from daskrecon.engine.layout import with_plain_labels
    from daskrecon.store.reading import open_dataset

    folder = open_folder(str(loaded.output), loaded.storage_options)
    result = open_dataset(folder, chunks={})
    if "origin" in result.coords:  # it may be large: read it when asked, yet not through Dask
        result.coords["origin"] = open_dataset(folder).variables["origin"]
    result.encoding["storage_options"] = loaded.storage_options  # for to_frame to find the origins
    return with_plain_labels(result)


def run_job(
    config: Config, client: Client | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Run the job, and return the store's status."""
    with _cluster(config.cluster, client) as get_client:
        from daskrecon.job.execution import execute

        return execute(config, get_client, overwrite)


def dry_run(config: Config, overwrite: bool = False) -> dict[str, str]:
    """Return the plan. Any work that the plan needs is done on this machine, not on the cluster."""
    local = config.cluster if config.cluster.kind == "local" else ClusterConfig(kind="local")
    with _cluster(local, None, likely=False) as get_client:
        from daskrecon.job.execution import preview

        return preview(config, get_client, overwrite)


def prepare_base(config: Config, client: Client | None = None, overwrite: bool = False) -> None:
    with _cluster(config.cluster, client, likely=config.model is not None) as get_client:
        from daskrecon.job.execution import prepare

        prepare(config, get_client, overwrite)


@contextmanager
def _cluster(
    config: ClusterConfig, client: Client | None, likely: bool = True
) -> Iterator[Callable[[], Client]]:
    """Yield a function that connects when first called, so that an idle run starts no cluster."""
    if likely and client is None and config.kind == "local":
        fork_server.start()
    with ExitStack() as stack:
        yield cache(lambda: stack.enter_context(connect(config, client)))
