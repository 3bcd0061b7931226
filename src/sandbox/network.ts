import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { requireProgram } from "./launch.js";
import { type Sandbox, SandboxError, SYSTEM_PATH } from "./options.js";
import { hostUserOf, isRoot } from "./user.js";

const SUBNET = "192.168.0";

// Takes the paths of ip and nsenter, and the number of members. Each member gets a network namespace with a link to
// one bridge, which is in the shell's own namespace. They all last until the shell's standard input is closed.
const SET_UP = `
ip=$1 nsenter=$2
mount -t tmpfs tmpfs /run
"$ip" link add name shared up type bridge
for n in $(seq "$3"); do
  printf '%s\\n' "netns add $n" "link add port$n master shared up type veth peer name eth0 netns $n" | "$ip" -batch -
  printf '%s\\n' "address add ${SUBNET}.$n/24 dev eth0" "link set lo up" "link set eth0 up" |
    "$nsenter" --net=/run/netns/$n "$ip" -batch -
  "$nsenter" --net=/run/netns/$n sh -c 'echo 0 >/proc/sys/net/ipv4/ip_unprivileged_port_start' 2>/dev/null || :
done
echo
read -r line`;

/** One sandbox's place on a `PrivateNetwork`. */
export interface NetworkMember {
  /** The IPv4 address at which the other members reach it. */
  readonly address: string;
  /** What to add to its sandbox. */
  readonly sandbox: Pick<Sandbox, "network" | "joinNetwork">;
}

/**
 * A network that connects a few sandboxes with each other and with nothing else. Each has its own address, ports and
 * loopback. It needs no privileges, and cannot outlive this process.
 */
export class PrivateNetwork implements Disposable {
  private constructor(
    private readonly holder: number,
    private readonly nsenter: string,
    private readonly close: () => void,
  ) {}

  /** Makes a network for `size` sandboxes that all run as `user`. */
  static async open(size: number, { user }: Pick<Sandbox, "user">): Promise<PrivateNetwork> {
    const nsenter = requireProgram("nsenter", "util-linux");
    const namespaces = ["--user", "--map-current-user", "--keep-caps", "--net", "--mount"];
    const script = ["/bin/sh", "-ec", SET_UP, "network", requireProgram("ip", "iproute2"), nsenter, String(size)];
    const holder = spawn(requireProgram("unshare", "util-linux"), [...namespaces, ...script], {
      ...(isRoot() && hostUserOf({ user })),
      env: { PATH: SYSTEM_PATH },
      cwd: "/",
      detached: true,
    });
    await once(holder, "spawn");
    const complaint = text(holder.stderr);
    const close = (): void => void holder.stdin.destroy();
    await once(holder.stdout, "readable");
    if (holder.pid !== undefined && holder.stdout.read() !== null)
      return new PrivateNetwork(holder.pid, nsenter, close);
    close();
    throw new SandboxError(`a private network could not be set up: ${(await complaint).trim()}`);
  }

  /** Returns the member with this index, from 0. */
  member(index: number): NetworkMember {
    const holder = `/proc/${this.holder}`;
    const namespaces = [`--user=${holder}/ns/user`, `--net=${holder}/root/run/netns/${index + 1}`];
    return {
      address: `${SUBNET}.${index + 1}`,
      sandbox: { network: false, joinNetwork: [this.nsenter, "--preserve-credentials", ...namespaces, "--"] },
    };
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
