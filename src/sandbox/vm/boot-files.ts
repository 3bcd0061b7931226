import fs from "node:fs";
import { chmod, copyFile, readFile, rm } from "node:fs/promises";
import path from "node:path";
import { createFlushedFile } from "../../fsops/durable.js";
import { sha256 } from "../../fsops/sha256.js";
import { runProgram } from "../../platform/process/run.js";
import { requireProgram } from "../launch.js";
import { type GuestSettings, SandboxError } from "../options.js";
import { bootableForm, findKernel, type Kernel, KernelModules } from "./kernel.js";

const INIT = new URL("../../../etc/vm/init.sh", import.meta.url);
/** The BusyBox commands that `init.sh` and the host's scripts use. */
const APPLETS = [
  ...["cat", "chown", "date", "dd", "env", "insmod", "ip", "ln", "mkdir", "mkfifo", "mount", "nsenter", "setpriv"],
  ...["setsid", "sh", "unshare", "usleep"],
];
const MODULES = ["virtio_mmio", "virtio_console", "9pnet_virtio", "9p", "virtio_net", "virtio_blk", "ext4", "overlay"];
/** ext4 needs a checksum driver that it does not declare, and whose name differs between kernels. */
const CHECKSUM_MODULES = ["crc32c_generic", "crc32c"];
const DIRECTORIES = ["bin", "dev", "modules", "proc", "run", "shared", "sys", "system", "scratch"];
const MAX_INITRAMFS_BYTES = 1024 ** 3;

export const KERNEL_FILE = "kernel";
export const INITRAMFS_FILE = "initramfs";
const DESCRIPTION_FILE = "kernel.json";

/** What a guest starts from: a kernel, and an initramfs with BusyBox, the kernel's modules and our `init`. */
export class BootFiles {
  private readonly kernel: Kernel;
  private readonly busybox = requireProgram("busybox", "busybox-static");

  constructor(
    root: string | undefined,
    kernel: string | undefined,
    private readonly modules: readonly string[],
  ) {
    if (process.arch !== "x64") throw new SandboxError(`a guest needs an x86-64 host, and this is ${process.arch}`);
    this.kernel = findKernel(root, kernel);
  }

  /** A hash that changes with anything that the files are made from. Programs count by their size and time. */
  get digest(): string {
    const programs = [this.kernel.file, this.busybox].map((file) => fs.statSync(file));
    const versions = programs.map(({ size, mtimeMs }) => [size, mtimeMs]);
    const contents = [fs.readFileSync(INIT, "utf8"), APPLETS, DIRECTORIES, MODULES, this.modules];
    return sha256(JSON.stringify(["guest", this.kernel.release, versions, contents]));
  }

  /** Writes the files into `directory`, and flushes them. */
  async make(directory: string): Promise<void> {
    const image = await readFile(this.kernel.file);
    const description: GuestSettings["kernel"] = { release: this.kernel.release, sha256: sha256(image) };
    const files = {
      [INITRAMFS_FILE]: await this.packInitramfs(path.join(directory, "tree")),
      [KERNEL_FILE]: await bootableForm(image),
      [DESCRIPTION_FILE]: JSON.stringify(description),
    };
    for (const [name, content] of Object.entries(files)) {
      await createFlushedFile(path.join(directory, name), content);
      // QEMU may run as another user, whom our umask could keep out.
      await chmod(path.join(directory, name), 0o644);
    }
  }

  private async packInitramfs(tree: string): Promise<Buffer> {
    await this.checkBusybox();
    const at = (name: string): string => path.join(tree, name);
    for (const name of DIRECTORIES) fs.mkdirSync(at(name), { recursive: true });
    await copyFile(this.busybox, at("bin/busybox"));
    await copyFile(INIT, at("init"));
    await chmod(at("init"), 0o755);
    for (const applet of APPLETS) fs.symlinkSync("busybox", at(`bin/${applet}`));
    await this.writeModules(at("modules"));
    const input = fs.readdirSync(tree, { recursive: true }).join("\n");
    const options = { cwd: tree, input, outputLimit: MAX_INITRAMFS_BYTES };
    const { failure, stdout, stderr } = await runProgram(this.busybox, ["cpio", "-oH", "newc", "-R", "0:0"], options);
    if (failure) throw new SandboxError(`cannot pack the guest's initramfs: busybox cpio ${failure}: ${stderr.trim()}`);
    await rm(tree, { recursive: true });
    return stdout;
  }

  private async writeModules(directory: string): Promise<void> {
    const available = new KernelModules(this.kernel);
    const missing = MODULES.filter((name) => !available.has(name));
    if (missing.length > 0) {
      const advice = "use a distribution's general kernel, not one for clouds";
      throw new SandboxError(`the guest's kernel ${this.kernel.release} lacks ${missing.join(", ")}: ${advice}`);
    }
    const checksum = CHECKSUM_MODULES.filter((name) => available.has(name)).slice(0, 1);
    for (const wanted of [...MODULES, ...this.modules]) {
      const names = wanted === "ext4" ? [...checksum, wanted] : [wanted];
      const modules = (await Promise.all(names.map((name) => available.read(name)))).flat();
      for (const [name, content] of modules) fs.writeFileSync(path.join(directory, `${name}.ko`), content);
      fs.writeFileSync(path.join(directory, `${wanted}.order`), modules.map(([name]) => `${name}\n`).join(""));
    }
  }

  private async checkBusybox(): Promise<void> {
    const applets = (await runProgram(this.busybox, ["--list"])).stdout.toString().split("\n");
    const missing = [...APPLETS, "cpio"].filter((applet) => !applets.includes(applet));
    // A program that needs shared libraries names their loader near its start.
    const isStatic = !/\/ld-(linux|musl)/.test((await readFile(this.busybox)).toString("latin1", 0, 4096));
    if (isStatic && missing.length === 0) return;
    const problem = isStatic ? `lacks ${missing.join(", ")}` : "needs shared libraries";
    throw new SandboxError(`${this.busybox} ${problem}, so a guest cannot use it: install the busybox-static package`);
  }
}

/** Says which kernel the files in `directory` were made from. */
export function describeKernel(directory: string): GuestSettings["kernel"] {
  return JSON.parse(fs.readFileSync(path.join(directory, DESCRIPTION_FILE), "utf8"));
}
