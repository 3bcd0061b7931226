#!/bin/sh
# Process 1 of a build's guest, run by BusyBox. It takes its orders from the host as shell scripts, which stay in
# memory: first one that sets the guest up, and then one for each command. src/sandbox/vm/ is the other end.
set -e
export PATH=/bin

# Loads kernel modules. /modules/NAME.order lists those that NAME needs, and then NAME itself.
load() {
  for wanted; do
    while read -r module; do
      [ -e "/sys/module/$module/initstate" ] || insmod "/modules/$module.ko"
    done <"/modules/$wanted.order"
  done
}

# Saves what the host sends next in a file. It comes as a line with its size, and then its bytes.
receive() {
  read -r size <&3
  if [ "$size" = 0 ]; then : >"$1"; else dd bs="$size" count=1 iflag=fullblock status=none <&3 >"$1"; fi
}

# Passes the host's signals on to the command, and tells the host every second that the guest is alive.
listen() {
  while echo alive >&3; do
    if read -r -t 1 signal <&4 && read -r leader </run/leader; then kill -s "$signal" "-$leader" || true; fi
  done 2>/dev/null
}

mount -t devtmpfs dev /dev
mount -t sysfs sys /sys
load virtio_mmio
# What follows takes much of the guest's start, so it is spread over two processors.
load 9pnet_virtio 9p &
loader=$!
mount -t proc proc /proc
mount -t cgroup2 cgroup /sys/fs/cgroup
load virtio_console
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mkdir /dev/shm /dev/pts /sys/fs/cgroup/build
echo +cpu +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
mount -t devpts devpts /dev/pts
echo sandbox >/proc/sys/kernel/hostname
ip link set lo up
mkfifo -m 622 /run/stdout /run/stderr /run/requests

# The kernel connects the ports in order, so all of them work once a write to the last one has succeeded.
until set -- /dev/vport*p6 && true 2>/dev/null <"$1"; do usleep 5000; done
port=${1%6}
exec 4<"${port}1" 5<"${port}2" 6>"${port}3" 7>"${port}4" 8>"${port}5" 3<>"${port}6"
echo alive >&3

receive /run/setup
wait "$loader"
. /run/setup
listen &
echo ready >&3

while read -r mark <&3; do
  receive /run/command
  receive /run/input
  # The command writes to pipes, because a port cannot be opened again as /dev/stdout.
  cat /run/stdout >&6 &
  copiers=$!
  cat /run/stderr >&7 &
  copiers="$copiers $!"
  cat /run/requests >&8 &
  copiers="$copiers $!"
  code=0
  unshare -mpif setsid sh /run/command >/run/stdout 2>/run/stderr 9>/run/requests 4<&- 6>&- 7>&- 8>&- || code=$?
  : >/run/leader
  wait $copiers
  # A port has no end of file, so a mark tells the host that it has all of this command's output.
  for descriptor in 6 7 8; do printf '\377%s' "$mark" >&"$descriptor"; done
  while read -r event count; do
    [ "$event" != oom_kill ] || echo "exit $code $count" >&3
  done </sys/fs/cgroup/build/memory.events
done
