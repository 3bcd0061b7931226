import path from "node:path";
import { isWithin } from "../../fsops/is-within.js";
import { shellWord } from "../../platform/process/shell-word.js";
import { directoriesInMemory, mountsOf, temporaryBytesOf } from "../file-system.js";
import { environmentOf, refuseNul, visiblePath } from "../launch.js";
import { GUEST_GATEWAY, type GuestSandbox, type RunControls } from "../options.js";
import { accountInGuest, hasInterface } from "./qemu.js";

// The shell scripts that `etc/vm/init.sh` runs for the host. They see the build's system at /system, and again at
// /shared, where nothing is cached.

const GROUP = "/sys/fs/cgroup/build";
/** The most that Linux accepts as a limit. */
const MAX_PROCESSES = 2 ** 22;
const NINE_P = "trans=virtio,version=9p2000.L,msize=512000";
/** The addresses of QEMU's user networking. */
const ADDRESS = "10.0.2.15/24";
const NAME_SERVER = "10.0.2.3";
/** Runs in the build's own system, and reports on the control port that the set-up has worked. */
const ENTER = 'cd "$0" && unset OLDPWD && echo started >&3 && exec "$@" 3>&-';

const line = (...words: string[]): string => words.map(shellWord).join(" ");
const inSystem = (target: string): string => path.join("/system", target);

function networkLines({ network }: GuestSandbox): string[] {
  const resolver = "/system/etc/resolv.conf";
  return [
    "load virtio_net",
    `ip address add ${ADDRESS} dev eth0; ip link set eth0 up; ip route add default via ${GUEST_GATEWAY}`,
    // The host's name server may be on its loopback, which is not the guest's.
    ...(network
      ? [`echo nameserver ${NAME_SERVER} >/run/dns; if [ -f ${resolver} ]; then mount -o bind /run/dns ${resolver}; fi`]
      : []),
  ];
}

/** The script that runs once in a new guest. `isSystemFixed` says that the host will not change the system meanwhile. */
export function setupScript(sandbox: GuestSandbox, isSystemFixed: boolean): string {
  const { guest, limits, scratch } = sandbox;
  const { uid, gid } = accountInGuest(sandbox);
  return [
    // Besides `loose`, `mmap` is the only mode in which programs can map files for writing. It caches nothing else.
    `mount -t 9p -o ${NINE_P},ro,nosuid,nodev,cache=${isSystemFixed ? "loose" : "mmap"} system /system`,
    `mount -t 9p -o ${NINE_P},nosuid,nodev,cache=mmap shared /shared`,
    "mount -o rbind /dev /system/dev",
    `echo ${Math.ceil(limits.memoryBytes)} >${GROUP}/memory.max`,
    `echo ${Math.min(Math.ceil(limits.processes || MAX_PROCESSES), MAX_PROCESSES)} >${GROUP}/pids.max`,
    line("load", ...guest.modules),
    ...(hasInterface(sandbox) ? networkLines(sandbox) : []),
    ...(scratch ? [`load virtio_blk ext4 overlay; mount -t ext4 /dev/vda /scratch; chown ${uid}:${gid} /scratch`] : []),
    ...(guest.isRoot ? ["mount -o rbind /sys /system/sys"] : []),
  ].join("\n");
}

function mountLines(sandbox: GuestSandbox): string[] {
  const { scratch } = sandbox;
  const inMemory = directoriesInMemory(sandbox);
  const options = `mode=1777,nosuid,nodev,size=${temporaryBytesOf(sandbox)}`;
  const bind = (source: string, target: string): string => {
    const [from, to] = [shellWord(source), shellWord(inSystem(target))];
    // Only a mount point in a directory in memory can be missing.
    const create = `${line("mkdir", "-p", path.dirname(inSystem(target)))}; if [ -d ${from} ]; then mkdir ${to}; else : >${to}; fi`;
    return `[ -e ${to} ] || { ${create}; }; mount -o bind ${from} ${to}`;
  };
  const changing = mountsOf(sandbox).filter(
    ({ target, isFixed }) => !isFixed || inMemory.some((directory) => isWithin(target, directory)),
  );
  return [
    "mount -t proc proc /system/proc",
    ...inMemory.map((target) => line("mount", "-t", "tmpfs", "-o", options, "tmpfs", inSystem(target))),
    ...changing.map(({ target }) => bind(path.join("/shared", target), target)),
    ...(scratch ? [bind("/scratch", scratch.target)] : []),
  ];
}

/** The script that runs one command. It is process 1 of new namespaces, so its end is that of all the processes. */
export function commandScript(command: readonly string[], sandbox: GuestSandbox & RunControls): string {
  const { guest, inherit, input, mergeOutput, serveSocket } = sandbox;
  const { uid, gid } = accountInGuest(sandbox);
  const named = guest.isRoot ? { ...sandbox, userName: "root" } : sandbox;
  const variables = Object.entries(environmentOf(named, visiblePath(sandbox, "."))).map((pair) => pair.join("="));
  const argv = [
    ...["setpriv", "--nnp", "env", "-i", "--", ...variables, "/bin/nsenter", "-F", "-r.", `-S${uid}`, `-G${gid}`],
    ...["/bin/sh", "-c", ENTER, visiblePath(sandbox, sandbox.cwd ?? "."), ...command],
  ];
  refuseNul(argv);
  const streams = [
    inherit ? "<&5" : input === undefined ? "</dev/null" : "</run/input",
    mergeOutput ? "2>&1" : "2>&4",
    ...["4>&-", "5<&-", ...(serveSocket ? [] : ["9>&-"])],
  ];
  return [
    "set -e; umask 022; ulimit -c 0; ulimit -n 65536",
    // The host stamps the shared files, and `make` complains of one from the future. `date` sets only whole seconds.
    "read -r now </sys/class/rtc/rtc0/since_epoch; date -s @$((now + 2)) >/dev/null",
    "read -r leader rest </proc/self/stat; echo $leader >/run/leader",
    ...mountLines(sandbox),
    // Linux lets no one make user namespaces under a plain chroot. Root needs them, to run containers.
    guest.isRoot ? "cd /system; mount -o move . /" : "cd /system",
    // This shell must outlive a signal to the group, and say nothing of how the command ended.
    "trap : INT TERM; exec 4>&2 2>/dev/null",
    `(echo 0 >${GROUP}/cgroup.procs; exec ${line(...argv)} ${streams.join(" ")})`,
    "exit",
  ].join("\n");
}
