"""Where this process stands among several. JAX is always told, and never left to look for a cluster itself."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtraffic.errors import InputError

# A job's port is one of these, by its number, so that two jobs on a node are unlikely to clash.
_FIRST_PORT, _PORTS = 61440, 4096
_EXPLICIT = "--coordinator HOST:PORT, --processes and --process-id"


class Cluster(NamedTuple):
    coordinator: str
    processes: int
    process_id: int
    local_device: int | None = None  # if the processes of a host must divide its GPUs

    def arguments(self) -> dict[str, Any]:
        """Those of `jax.distributed.initialize`. A coordinator on the loopback listens only there."""
        host = self.coordinator.rpartition(":")[0].strip("[]")
        try:
            is_loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
        except ValueError:  # a name
            is_loopback = False
        return {
            "coordinator_address": self.coordinator,
            "coordinator_bind_address": self.coordinator if is_loopback else None,
            "num_processes": self.processes,
            "process_id": self.process_id,
            "local_device_ids": None if self.local_device is None else [self.local_device],
            "cluster_detection_method": "deactivate",
        }


def cluster_of(
    coordinator: str | None, processes: int | None, process_id: int | None, environment: Mapping[str, str]
) -> Cluster:
    """What is not given is taken from Slurm's settings."""
    local_device = None
    try:
        if process_id is None:
            process_id, local_device = int(environment["SLURM_PROCID"]), _local_device(environment)
        if processes is None:
            processes = int(environment.get("SLURM_STEP_NUM_TASKS") or environment["SLURM_NTASKS"])
        if coordinator is None:
            port = _FIRST_PORT + int(environment["SLURM_JOB_ID"]) % _PORTS
            coordinator = f"{_first_host(environment['SLURM_STEP_NODELIST'])}:{port}"
    except KeyError as missing:
        raise InputError(
            f"--distributed finds no {missing.args[0]}. Start the command with srun, or give {_EXPLICIT}."
        ) from None
    except ValueError as error:
        raise InputError(f"Slurm's settings cannot be read: {error}. Give {_EXPLICIT}.") from None
    if not (match := re.fullmatch(r"\S+:([0-9]{1,5})", coordinator)) or not 0 < int(match[1]) < 2**16:
        raise InputError(f"the coordinator is {coordinator!r}. Give the host of process 0 and a free port: HOST:PORT.")
    if not 0 <= process_id < processes:
        raise InputError(f"the process id is {process_id}, of {processes} processes. Count them from 0.")
    return Cluster(coordinator, processes, process_id, local_device)


def _first_host(hosts: str) -> str:
    """Of a list such as gpu[03-06,09],rack[1-2]n[7,8]."""
    first = re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", hosts).split(",")[0]
    if not re.fullmatch(r"[\w.-]+", first):
        raise ValueError(f"the list of nodes is {hosts!r}")
    return first


def _local_device(environment: Mapping[str, str]) -> int | None:
    """None if the process may use all the GPUs that it sees: it has its host to itself, or Slurm has bound them."""
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE", "1")
    is_alone = all(part.partition("(")[0] == "1" for part in tasks.split(","))
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    is_bound = "SLURM_GPUS_PER_TASK" in environment or (visible is not None and "," not in visible)
    return None if is_alone or is_bound else int(environment["SLURM_LOCALID"])
