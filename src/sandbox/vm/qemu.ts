import fs from "node:fs";
import path from "node:path";
import { buildFileSystem } from "../file-system.js";
import {
  DescriptorInputs,
  exposeMountSources,
  hasNetwork,
  launchAsUser,
  type ProcessSpec,
  requireProgram,
} from "../launch.js";
import { type GuestSandbox, type HostUser, type Mount, type Sandbox, SYSTEM_PATH } from "../options.js";
import { relayFor } from "../relay.js";
import { accountOf, hostUserOf, isRoot } from "../user.js";
import { INITRAMFS_FILE, KERNEL_FILE } from "./boot-files.js";

/** The virtio ports, in the order in which `etc/vm/init.sh` expects them. */
export const PORTS = ["signals", "input", "stdout", "stderr", "requests", "control"] as const;
export type Port = (typeof PORTS)[number];

/** Where QEMU's container has the file system that the guest sees. */
const SHARED = "/guest";
const OWN = "/run/guest";
const KVM = "/dev/kvm";
const MEBIBYTE = 1024 ** 2;

/** The guest's kernel needs memory besides the build's: a fixed amount, and some for each page and processor. */
export function mebibytesFor({ guest, limits }: GuestSandbox): number {
  return Math.ceil(((limits.memoryBytes / MEBIBYTE) * 33) / 32) + 192 + 4 * guest.cpus;
}

export const findQemu = (): string => fs.realpathSync(requireProgram("qemu-system-x86_64", "qemu-system-x86"));

let processorInfo: string | undefined;

function processorField(name: string): string {
  processorInfo ??= fs.readFileSync("/proc/cpuinfo", "utf8");
  return new RegExp(`^${name}\\s*: (.*)`, "m").exec(processorInfo)?.[1] ?? "";
}

/** Some cloud machines have a KVM without the processor's support (PVM), in which a distribution's kernel hangs. */
export function hasKvm(): boolean {
  try {
    fs.accessSync(KVM, fs.constants.R_OK | fs.constants.W_OK);
    return /\b(vmx|svm)\b/.test(processorField("flags"));
  } catch {
    return false;
  }
}

function emulationArguments(): string[] {
  // The guest reads the host's time stamp counter. Measuring its rate fails on a busy host, and the guest then never
  // starts, so it is told the rate. On x86, Linux reports twice that rate in MHz as BogoMIPS.
  const bogomips = Number(processorField("bogomips"));
  const clock = bogomips > 0 ? [`tsc_early_khz=${Math.round(bogomips * 500)}`, "tsc=reliable"] : [];
  // QEMU reuses translated code only at the same address, so random addresses make it translate each program anew.
  return [...clock, "no_timer_check", "norandmaps"];
}

/** The options of a machine that starts a kernel, and ends when that stops or panics. Its console is QEMU's output. */
export function machineOptions(cpus: number, mebibytes: number, kernel: string, initramfs: string): string[] {
  const commandLine = [
    "console=ttyS0",
    "quiet",
    "pci=off",
    "panic=-1",
    "oops=panic",
    "reboot=t",
    ...(hasKvm() ? [] : emulationArguments()),
  ];
  return [
    ...["-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-serial", "stdio"],
    ...["-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"],
    // The guest sets its time by the real-time clock, which QEMU leaves out under KVM unless it is asked for.
    ...["-machine", "microvm,rtc=on", "-smp", String(cpus), "-m", String(mebibytes)],
    ...(hasKvm() ? ["-accel", "kvm", "-cpu", "host"] : ["-accel", "tcg,tb-size=256", "-cpu", "max,la57=off"]),
    ...["-kernel", kernel, "-initrd", initramfs, "-append", commandLine.join(" ")],
  ];
}

export const accountInGuest = (sandbox: GuestSandbox): HostUser =>
  sandbox.guest.isRoot ? { uid: 0, gid: 0 } : accountOf(sandbox);

export const hasInterface = (sandbox: Sandbox): boolean => hasNetwork(sandbox) || sandbox.relay !== undefined;

function deviceOptions(sandbox: Sandbox, descriptors: Readonly<Record<Port, number>>): string[] {
  const { listen, scratch } = sandbox;
  const share = (tag: string, access: string): string[] => [
    ...["-fsdev", `local,id=${tag},path=${SHARED},security_model=none,multidevs=remap,readonly=${access}`],
    ...["-device", `virtio-9p-device,fsdev=${tag},mount_tag=${tag}`],
  ];
  const forwards = listen?.ports.map((port) => `,hostfwd=tcp:${listen.address}:${port}-:${port}`).join("") ?? "";
  return [
    ...["-device", `virtio-serial-device,max_ports=${PORTS.length + 1}`],
    ...PORTS.flatMap((port, index) => [
      ...["-chardev", `socket,id=${port},fd=${descriptors[port]}`],
      ...["-device", `virtserialport,chardev=${port},nr=${index + 1}`],
    ]),
    // The guest mounts the tree twice, so that it can cache the system but not the directories that change.
    ...share("system", "on"),
    ...share("shared", "off"),
    ...(hasInterface(sandbox)
      ? ["-netdev", `user,id=network,ipv6=off${forwards}`, "-device", "virtio-net-device,netdev=network"]
      : []),
    ...(scratch
      ? [
          "-drive",
          `id=disk,if=none,format=raw,cache=unsafe,file=${OWN}/disk`,
          "-device",
          "virtio-blk-device,drive=disk",
        ]
      : []),
  ];
}

/**
 * Describes the QEMU of a guest. It runs in a container like any build, so a guest that breaks out of QEMU gains no
 * more than a build without a guest has. That container holds the build's file system under one directory, which is
 * all that QEMU shares with the guest.
 */
export function launchQemu(sandbox: GuestSandbox): { spec: ProcessSpec; descriptors: Record<Port, number> } {
  const { guest, scratch, network, mounts = [] } = sandbox;
  const qemu = findQemu();
  const inputs = new DescriptorInputs();
  const descriptors = Object.fromEntries(PORTS.map((port) => [port, inputs.addSocket()])) as Record<Port, number>;
  const relay = sandbox.relay && relayFor(sandbox.relay, Object.values(descriptors));
  const own: Mount[] = [
    ...[KERNEL_FILE, INITRAMFS_FILE].map((name) => ({
      source: path.join(guest.directory, name),
      target: `${OWN}/${name}`,
    })),
    ...(scratch ? [{ source: scratch.file, target: `${OWN}/disk`, writable: true }] : []),
    ...(qemu.startsWith("/usr/") ? [] : [{ source: path.resolve(qemu, "../..") }]),
    ...(relay?.mounts ?? []),
  ];
  const exposed = exposeMountSources({ ...sandbox, mounts: [...mounts, ...own] }, hostUserOf(sandbox), inputs);
  const outer = buildFileSystem({ network, mounts: own }, exposed.locate);
  const inner = buildFileSystem(sandbox, exposed.locate, { base: SHARED });
  const kvm = hasKvm();
  const command = [
    ...(relay?.prefix ?? []),
    qemu,
    ...machineOptions(guest.cpus, mebibytesFor(sandbox), `${OWN}/${KERNEL_FILE}`, `${OWN}/${INITRAMFS_FILE}`),
    ...deviceOptions(sandbox, descriptors),
  ];
  const spec = launchAsUser(command, {
    sandbox,
    // The guest sees the build's files as those of QEMU's user, and git refuses to work in another user's.
    account: accountInGuest(sandbox),
    inputs,
    prefix: exposed.prefix,
    env: { PATH: SYSTEM_PATH },
    cwd: "/",
    // Root's builds run as a user who is not in the group that may use KVM.
    group: kvm && isRoot() ? fs.statSync(KVM).gid : undefined,
    fileSystem: [...outer.args, ...(kvm ? ["--dev-bind", KVM, KVM] : []), ...inner.args, ...inputs.files(inner.files)],
  });
  return { spec, descriptors };
}
