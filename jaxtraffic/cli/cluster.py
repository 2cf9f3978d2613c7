"""The place of this process among several. JAX is always told it, and never left to look for a cluster itself."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtraffic.errors import InputError, warn

# A job's port is one of these, by its number, so that two jobs on a node are unlikely to clash.
_FIRST_PORT = 61440
_PORTS = 4096
# A larger number of processes is a mistake, and the first would wait for ever for the others.
_MAX_PROCESSES = 4096
_EXPLICIT = "--coordinator HOST:PORT, --processes and --process-id"


class Cluster(NamedTuple):
    """The processes of a distributed run.

    Attributes:
        coordinator: The HOST:PORT at which process 0 listens.
        processes: The number of processes.
        process_id: The number of this one, from 0.
        local_device: This process's GPU, if the processes of a host must divide its GPUs among them.
    """

    coordinator: str
    processes: int
    process_id: int
    local_device: int | None = None

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `jax.distributed.initialize`. A coordinator on the loopback listens only there."""
        host = self.coordinator.rpartition(":")[0].strip("[]")
        try:
            is_loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
        except ValueError:  # The host is a name, and not an address.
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
    """Return the cluster that the options describe. What they leave out is taken from Slurm's environment."""
    local_device = None
    try:
        if process_id is None:
            process_id = int(environment["SLURM_PROCID"])
            local_device = _local_device(environment)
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
    if processes > _MAX_PROCESSES:
        raise InputError(f"there are to be {processes:,} processes, and the limit is {_MAX_PROCESSES:,}. Start fewer.")
    if not 0 <= process_id < processes:
        raise InputError(f"the process id is {process_id}, of {processes} processes. Count them from 0.")
    return Cluster(coordinator, processes, process_id, local_device)


def _first_host(hosts: str) -> str:
    """Return the first host of a list of Slurm's, such as gpu[03-06,09],rack[1-2]n[7,8]."""
    first = re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", hosts).split(",")[0]
    if not re.fullmatch(r"[\w.-]+", first):
        raise ValueError(f"the list of nodes is {hosts!r}")
    return first


def _local_device(environment: Mapping[str, str]) -> int | None:
    """Return this process's GPU, or None if it has its host to itself or Slurm has bound its GPUs."""
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE", "1")
    is_alone = all(part.partition("(")[0] == "1" for part in tasks.split(","))
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    if "SLURM_GPUS_PER_TASK" in environment and not is_alone:
        warn(
            "with --gpus-per-task, Slurm hides a host's other GPUs from each process, and NCCL may then fail or wait "
            "for ever. Ask for --gpus-per-node instead."
        )
    is_bound = "SLURM_GPUS_PER_TASK" in environment or (visible is not None and "," not in visible)
    return None if is_alone or is_bound else int(environment["SLURM_LOCALID"])
