#!/bin/sh
# Runs a command so that it can make control groups with memory limits, in a systemd service that has Delegate=yes.
# Under cgroup v2, a group that holds processes cannot limit its subgroups, so the command moves into a subgroup first.

group=/sys/fs/cgroup$(grep '^0::' /proc/self/cgroup | cut -c 4-)

# The group is ours to rearrange only if systemd has started this very process in it.
if [ "$(cat "/proc/$PPID/comm" 2>/dev/null)" = systemd ] && [ -n "$INVOCATION_ID" ] && [ -w "$group/cgroup.subtree_control" ]; then
  { mkdir -p "$group/main" && echo $$ >"$group/main/cgroup.procs" && echo +memory >"$group/cgroup.subtree_control"; } ||
    echo "warning: builds get no control group, so their memory is limited for each process" >&2
fi
exec "$@"
