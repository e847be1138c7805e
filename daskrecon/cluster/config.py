"""The config key `cluster`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import Field, field_validator, model_validator

from daskrecon.core.errors import InputError, suggest
from daskrecon.core.options import Options, Whole, parse
from daskrecon.runtime import ADDRESS_VARIABLE

BatchKind = Literal["slurm", "pbs", "sge", "lsf", "htcondor"]
Kind = Literal["local", "address", BatchKind, "kubernetes", "gateway"]

BATCH_KINDS = get_args(BatchKind)
QUEUE_SECONDS = 3600
DEFAULT_TIMEOUTS = {"local": 120, "address": 30, "kubernetes": 600, "gateway": 600}
DEFAULT_TIMEOUTS |= dict.fromkeys(BATCH_KINDS, QUEUE_SECONDS)
PATH_OPTIONS = ("custom_cluster_spec", "log_directory")


class Workers(Options):
    """How many workers: a fixed number if the two are equal, else an adaptive range."""

    min: Whole = Field(default=1, ge=0)
    max: Whole = Field(ge=1)

    @model_validator(mode="after")
    def _check_order(self) -> "Workers":
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) is above max ({self.max}). Swap them.")
        return self

    @property
    def fewest(self) -> int:
        """At least one worker stays while the job runs, even if `min` is 0."""
        return self.min or 1


class Tls(Options):
    """The client's side of mutual TLS, as PEM files."""

    ca_file: Path
    cert: Path
    key: Path | None = None  # the certificate's file may hold the key


class ClusterConfig(Options):
    kind: Kind = "local"
    workers: Workers | None = None
    address: str | None = Field(default=None, min_length=1)
    scheduler_file: Path | None = None
    tls: Tls | None = None
    timeout: float | None = Field(default=None, gt=0, le=1e6)
    options: dict[str, Any] = Field(default_factory=dict, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, given: Any) -> Any:
        given = {"kind": given} if isinstance(given, str) else {} if given is None else given
        if not isinstance(given, Mapping):
            return given
        if "kind" in given:
            kind, known = given["kind"], get_args(Kind)
            if kind not in known:
                raise ValueError(
                    f"unknown kind {kind!r}.{suggest(kind, known)} "
                    f"The kinds are {', '.join(known)}."
                )
            return given
        named = any(given.get(key) for key in ("address", "scheduler_file", "tls"))
        injected = os.environ.get(ADDRESS_VARIABLE) and not {"workers", "options"} & set(given)
        return {**given, "kind": "address" if named or injected else "local"}

    @field_validator("workers", mode="before")
    @classmethod
    def _expand_number(cls, given: Any) -> Any:
        if given is None or isinstance(given, Mapping | Workers):
            return given
        if isinstance(given, str) and given.strip().isdecimal():
            given = int(given)  # templates and environment variables give numbers as text
        if isinstance(given, bool) or not isinstance(given, int) or given < 1:
            raise ValueError(
                f"give a whole number from 1 up, or a range as in {{min: 2, max: 20}}, "
                f"not {given!r}."
            )
        return {"min": given, "max": given}

    @model_validator(mode="after")
    def _check_keys_fit_kind(self) -> "ClusterConfig":
        for key in ("scheduler_file", "tls"):
            if getattr(self, key) and self.kind != "address":
                raise ValueError(f"{key} goes with kind: address, not {self.kind}. Remove one.")
        if self.address and self.kind not in ("address", "gateway"):
            raise ValueError(
                f"address goes with kind: address or gateway, not {self.kind}. Remove one."
            )
        if self.address and self.scheduler_file:
            raise ValueError("give address or scheduler_file, not both.")
        if "shutdown_on_close" in self.options:
            raise ValueError(
                "remove options.shutdown_on_close. A cluster that the job starts is always "
                "shut down, and one that it joins never is."
            )
        return self

    def worker_range(self, default: int) -> tuple[int, int]:
        """The fewest and the most workers of a cluster that we start."""
        return (self.workers.fewest, self.workers.max) if self.workers else (default, default)

    @property
    def wait_seconds(self) -> float:
        """Seconds to wait for the cluster, and for a worker whenever there is none."""
        return self.timeout or DEFAULT_TIMEOUTS[self.kind]

    def with_overrides(
        self, workers: int | None = None, scheduler: str | None = None
    ) -> "ClusterConfig":
        """Apply --workers or --scheduler. The other keys are dropped if that changes the kind."""
        if workers is not None and scheduler is not None:
            raise InputError("Give --workers or --scheduler, not both.")
        changes: dict[str, Any]
        if workers is not None:
            flag, changes = "--workers", {"kind": "local", "workers": workers}
        elif scheduler is not None:
            flag, changes = "--scheduler", {"kind": "address", "address": scheduler}
        else:
            return self
        kept = dict(self, scheduler_file=None) if self.kind == changes["kind"] else {}
        return parse(ClusterConfig, {**kept, **changes}, flag)

    def relative_to(self, folder: Path) -> "ClusterConfig":
        """Resolve the paths against the config file's folder."""

        def resolve(path: Path | None) -> Path | None:
            return path and Path(folder) / path.expanduser()

        tls = self.tls and self.tls.model_copy(update={k: resolve(path) for k, path in self.tls})
        options = {
            key: str(resolve(Path(value)))
            if key in PATH_OPTIONS and isinstance(value, str)
            else value
            for key, value in self.options.items()
        }
        return self.model_copy(
            update={"scheduler_file": resolve(self.scheduler_file), "tls": tls, "options": options}
        )

    def public(self) -> dict[str, Any]:
        """The keys that a store may record. Options and addresses can hold secrets."""
        return self.model_dump(mode="json", include={"kind", "workers"}, exclude_none=True)
