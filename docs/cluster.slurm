#!/bin/bash
#SBATCH --job-name=jaxtraffic
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=TERM@600
#SBATCH --open-mode=append

# sbatch cluster.slurm city.toml
# SIGTERM comes ten minutes before the time limit, which must cover an iteration and the writing of a checkpoint.

# All GPUs repeat the work that is not divided, and must round it alike to take the same branches.
export XLA_FLAGS=--xla_gpu_deterministic_ops=true
# By default JAX takes only three quarters of a GPU's memory.
export XLA_PYTHON_CLIENT_MEM_FRACTION=0.92

srun jaxtraffic run "$1" --distributed --resume
status=$?
if [ "$status" -eq 143 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
