import { type FileHandle, open } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { InvalidValue } from "../../../build2/error.js";
import { readTar } from "../../../platform/archive/read-tar.js";
import { type Control, parseControl } from "./control.js";

// A .deb file is an `ar` archive with three members: debian-binary, control.tar and data.tar. Only the second is read.

const MAGIC = "!<arch>\n";
const HEADER_BYTES = 60;
const MAX_CONTROL_FILE_BYTES = 64 * 1024;
/** The control archive also holds the package's scripts and the checksums of all its files. */
const MAX_CONTROL_ARCHIVE_BYTES = 16 * 1024 * 1024;
const MAX_CONTROL_ENTRIES = 100;

interface Member {
  readonly start: number;
  readonly size: number;
}

async function textAt(handle: FileHandle, position: number, length: number): Promise<string> {
  const { buffer: bytes, bytesRead } = await handle.read(Buffer.alloc(length), 0, length, position);
  return bytes.toString("latin1", 0, bytesRead);
}

/** Checks that the package has its three members in full, and resolves to the place of the control archive. */
async function findControlArchive(handle: FileHandle, fileSize: number): Promise<Member> {
  let position = MAGIC.length;
  async function next(what: string, name: RegExp): Promise<Member> {
    const header = await textAt(handle, position, HEADER_BYTES);
    const size = Number(/^(\d+) *`\n$/.exec(header.slice(48))?.[1]);
    if (Number.isNaN(size) || !name.test(header.slice(0, 16).replace(/\/? *$/, ""))) {
      throw new InvalidValue(`it has no ${what} where a Debian package has one`);
    }
    const start = position + HEADER_BYTES;
    if (start + size > fileSize) throw new InvalidValue("it is truncated");
    position = start + size + (size % 2);
    return { start, size };
  }

  if ((await textAt(handle, 0, MAGIC.length)) !== MAGIC) throw new InvalidValue("it is not a Debian package");
  const format = await next("debian-binary", /^debian-binary$/);
  if ((await textAt(handle, format.start, 2)) !== "2.") throw new InvalidValue("it is not in version 2 of the format");
  const control = await next("control.tar", /^control\.tar(\.(gz|xz|zst))?$/);
  await next("data.tar", /^data\.tar(\.(gz|xz|zst|bz2|lzma))?$/);
  return control;
}

async function readControlFile(handle: FileHandle, { start, size }: Member, signal?: AbortSignal): Promise<Buffer> {
  const tooLarge = `its control archive has more than ${MAX_CONTROL_ARCHIVE_BYTES} bytes or ${MAX_CONTROL_ENTRIES} entries`;
  if (size > MAX_CONTROL_ARCHIVE_BYTES) throw new InvalidValue(tooLarge);
  if (size === 0) throw new InvalidValue("its control archive is empty");
  let found: Buffer | undefined;
  let [entries, bytes] = [0, 0];
  const archive = handle.createReadStream({ start, end: start + size - 1, autoClose: false });
  await readTar(
    archive,
    async (entry, content) => {
      bytes += entry.size;
      if (++entries > MAX_CONTROL_ENTRIES || bytes > MAX_CONTROL_ARCHIVE_BYTES) throw new InvalidValue(tooLarge);
      if (entry.type !== "file" || !/^(\.\/)?control$/.test(entry.name)) return;
      if (found) throw new InvalidValue("it has more than one control file");
      if (entry.size > MAX_CONTROL_FILE_BYTES) {
        throw new InvalidValue(`its control file is larger than ${MAX_CONTROL_FILE_BYTES} bytes`);
      }
      found = await buffer(content);
    },
    { signal },
  );
  if (!found) throw new InvalidValue("it has no control file");
  return found;
}

/** Reads a package's control data and its size. Throws `InvalidValue` or `ArchiveError` if it is not a valid package. */
export async function readDeb(file: string, signal?: AbortSignal): Promise<Control & { readonly size: number }> {
  await using handle = await open(file);
  const stats = await handle.stat();
  if (!stats.isFile()) throw new InvalidValue("it is not a file");
  const archive = await findControlArchive(handle, stats.size);
  return { ...parseControl(await readControlFile(handle, archive, signal)), size: stats.size };
}
