#!/bin/bash
# Runs the client and the scheduler as a small job, which submits the workers as further jobs.
# From a shell that has daskrecon on its PATH, installed on a disk that the nodes share:
#   sbatch deploy/slurm/daskrecon.sbatch configs/slurm.yaml
# Further arguments go to `daskrecon run`. If time runs out, the same command resumes.
#
#SBATCH --job-name=daskrecon
#SBATCH --output=daskrecon-%j.log
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
# Two minutes' notice, to cancel the workers and release the store:
#SBATCH --signal=B:TERM@120

exec daskrecon run "$@"
