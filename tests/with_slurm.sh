#!/usr/bin/env bash
# Runs a command beside a private one-node Slurm, which it installs if need be. Debian, as root.
set -euo pipefail

if [ "$(id -u)" != 0 ]; then
    echo "Slurm's daemons need root: use a container or a virtual machine." >&2
    exit 2
fi
if ! command -v slurmctld >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends slurm-wlm munge
fi
# The daemons listen on the address of the host's name. In a namespace of ours, that is loopback.
if [ "$(hostname)" != localhost ]; then
    exec unshare --uts bash -c 'hostname localhost && exec "$@"' - "$0" "$@"
fi

home=$(mktemp -d)
chmod 755 "$home"
daemons=()
trap 'scancel --me || true; kill "${daemons[@]}"; wait; rm -rf "$home"' EXIT
export SLURM_CONF=$home/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$home/munge.socket
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=localhost CPUs=4 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
PartitionName=long Nodes=ALL
CONF

mungekey --create --keyfile="$home/munge.key"
munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/munged.seed" 2>"$home/log" &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    $daemon -D >>"$home/log" 2>&1 &
    daemons+=($!)
done
for _ in $(seq 60); do
    if [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 1
done
cat "$home/log" >&2
exit 1
