import fs from "node:fs";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { isWithin } from "../../fsops/is-within.js";
import { decompress } from "../../platform/archive/decompress.js";
import { messageOf } from "../../platform/errors/message.js";
import { SandboxError } from "../options.js";

/** Offsets in the header of a bzImage, from the kernel's x86 boot protocol. */
const HEADER = { setupSectors: 0x1f1, magic: 0x202, version: 0x20e, payloadOffset: 0x248, payloadLength: 0x24c };
const SECTOR = 512;
const MAX_SETUP_BYTES = 64 * 1024;
/** The type and owner of the ELF note that lets QEMU start an uncompressed kernel. */
const PVH_NOTE = Buffer.from("\x12\0\0\0Xen\0", "latin1");

/** A distribution's kernel, as it is installed on the host or in a root file system. */
export interface Kernel {
  readonly file: string;
  /** What `uname -r` prints. */
  readonly release: string;
  /** The root of the system that has the kernel and its modules. */
  readonly system: string;
}

/** The real path of a file of `system`, or `undefined` if it is missing or a link leads out of the system. */
function fileOf(system: string, name: string): string | undefined {
  const file = path.join(system, name);
  const real = fs.existsSync(file) ? fs.realpathSync(file) : undefined;
  return real !== undefined && isWithin(real, fs.realpathSync(system)) ? real : undefined;
}

function newestKernel(system: string): string | undefined {
  const boot = fileOf(system, "boot");
  const names = boot === undefined ? [] : fs.readdirSync(boot).filter((name) => name.startsWith("vmlinuz-"));
  const newest = names.sort(new Intl.Collator("en", { numeric: true }).compare).at(-1);
  return newest && fileOf(system, `boot/${newest}`);
}

function releaseOf(file: string): string {
  const setup = Buffer.alloc(MAX_SETUP_BYTES);
  let descriptor: number | undefined;
  try {
    descriptor = fs.openSync(file, "r");
    fs.readSync(descriptor, setup);
  } catch (error) {
    throw new SandboxError(`cannot read the guest's kernel ${file}: ${messageOf(error)}`);
  } finally {
    if (descriptor !== undefined) fs.closeSync(descriptor);
  }
  const isImage = setup.toString("latin1", HEADER.magic, HEADER.magic + 4) === "HdrS";
  const release = /^\d[\w.+~-]*/.exec(setup.toString("latin1", setup.readUInt16LE(HEADER.version) + SECTOR))?.[0];
  if (!isImage || !release) throw new SandboxError(`${file} is not a Linux kernel for x86, such as a /boot/vmlinuz-*`);
  return release;
}

/** Finds the kernel at `wanted`, or else the newest in `/boot`. The root file system comes before the host. */
export function findKernel(root: string | undefined, wanted: string | undefined): Kernel {
  for (const system of root === undefined ? ["/"] : [root, "/"]) {
    const file = wanted === undefined ? newestKernel(system) : fileOf(system, wanted);
    if (file) return { file, release: releaseOf(file), system };
  }
  const where = root === undefined ? "on the host" : "in the root file system or on the host";
  throw new SandboxError(
    wanted === undefined
      ? `a guest needs a kernel, and there is no /boot/vmlinuz-* ${where}: install one, such as linux-image-amd64`
      : `the guest's kernel ${wanted} does not exist ${where}`,
  );
}

const unpacked = (data: Buffer): Promise<Buffer> => buffer(decompress(Readable.from([data])));

/** Returns the kernel in the form that starts fastest. Under emulation, unpacking itself would take it seconds. */
export async function bootableForm(image: Buffer): Promise<Buffer> {
  const start = (image.readUInt8(HEADER.setupSectors) + 1) * SECTOR + image.readUInt32LE(HEADER.payloadOffset);
  const payload = image.subarray(start, start + image.readUInt32LE(HEADER.payloadLength));
  // The unpacked size follows the compressed data, except with gzip, whose own format ends with it.
  const compressed = payload[0] === 0x1f ? payload : payload.subarray(0, -4);
  const program = await unpacked(compressed).catch(() => undefined);
  return program?.toString("latin1", 0, 4) === "\x7fELF" && program.includes(PVH_NOTE) ? program : image;
}

const moduleName = (file: string): string =>
  path
    .basename(file)
    .replace(/\.ko.*/, "")
    .replaceAll("-", "_");

/** A kernel's modules, as `depmod` has listed them. */
export class KernelModules {
  /** Maps a module's name to the files to load for it, in order. A module that is built in has none. */
  private readonly files = new Map<string, string[]>();

  constructor(private readonly kernel: Kernel) {
    const linesOf = (name: string): string[] => fs.readFileSync(this.find(name), "utf8").split("\n").filter(Boolean);
    for (const file of linesOf("modules.builtin")) this.files.set(moduleName(file), []);
    for (const line of linesOf("modules.dep")) {
      const files = line.split(/[: ]+/).filter(Boolean);
      this.files.set(moduleName(files[0] ?? ""), files.reverse());
    }
  }

  has(name: string): boolean {
    return this.files.has(name);
  }

  /** Returns the names and contents of the modules to load for `name`, in order. */
  async read(name: string): Promise<[string, Buffer][]> {
    const files = this.files.get(name);
    if (!files) throw new SandboxError(`the guest's kernel ${this.kernel.release} has no module ${name}`);
    return Promise.all(files.map(async (file) => [moduleName(file), await unpacked(await readFile(this.find(file)))]));
  }

  private find(name: string): string {
    const listed = `/lib/modules/${this.kernel.release}/${name}`;
    const file = fileOf(this.kernel.system, listed);
    if (!file) throw new SandboxError(`the guest's kernel ${this.kernel.file} lacks ${listed}`);
    return file;
  }
}
