#!/bin/bash
#SBATCH --job-name=walkernet
#SBATCH --output=walkernet-%j.out
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=30
#
# sbatch [--nodes N] walkernet.sbatch [SPEC [options of groundctl run]]
#
# Submit it from a folder that every node sees, with groundctl on the PATH.
# The job's exit status is that of `groundctl run`.
set -u
(($#)) || set -- 70:300/20/5 --all-pairs

private=$(mktemp -d "$PWD/.walkernet-$SLURM_JOB_ID-XXXXXX") || exit 2
trap 'rm -rf "$private"' EXIT
# Slurm signals every process of the job. With a trap, bash waits for `run` to tidy up.
trap 'exit 143' TERM

# Whatever the site's defaults, one host's end must not end the others: the verdict reports it.
# The inner shell reads the node's name on the node.
srun --export=ALL --kill-on-bad-exit=0 --wait=0 \
  sh -c 'exec groundctl host --join "$1" --name "$SLURMD_NODENAME"' sh "$private/join.json" &

groundctl run --expect-hosts "$SLURM_NTASKS" --join-file "$private/join.json" "$@"
status=$?

# After a verdict the hosts are on their way out. Without one they may still be waiting to join,
# and Slurm stops them as the job ends.
((status > 1)) || wait
exit "$status"
