#!/usr/bin/env bash
# One job on several nodes, with one process on each:
#   sbatch launch/slurm.sh backtest --dataset=airport --models=nwp,mhstn --seeds=10 --out=run
#SBATCH --job-name=wx-jax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
# For GPUs, add a line such as: #SBATCH --gpus-per-node=4
set -euo pipefail

nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=${WX_JAX_PORT:-$((20000 + SLURM_JOB_ID % 10000))}

# Each task reads its own SLURM_PROCID, so that is not expanded here.
srun --kill-on-bad-exit=1 bash -c 'exec wx-jax "$@" --process_id="$SLURM_PROCID"' wx-jax \
  "$@" --coordinator="${nodes%%$'\n'*}:$port" --processes="$SLURM_NTASKS"
