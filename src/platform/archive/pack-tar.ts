import { constants } from "node:fs";
import { lstat, open, readdir, readlink } from "node:fs/promises";
import path from "node:path";
import { pipeline, Readable } from "node:stream";
import { pipeline as copy } from "node:stream/promises";
import { createGzip } from "node:zlib";
import tar from "tar-stream";

interface PackOptions {
  /** A directory name to put in front of every entry's name. */
  readonly prefix?: string;
  /** Decides from its relative name whether to include an entry. Excluding a directory excludes its contents. */
  readonly filter?: (name: string) => boolean;
  /** The modification time to give every entry, so that the same tree always yields the same archive. */
  readonly modified?: Date;
  readonly gzip?: boolean;
}

async function addTree(pack: tar.Pack, root: string, directory: string, options: PackOptions): Promise<void> {
  for (const child of (await readdir(path.join(root, directory))).sort()) {
    const name = path.join(directory, child);
    if (options.filter && !options.filter(name)) continue;
    const file = path.join(root, name);
    const status = await lstat(file);
    const header = {
      name: path.join(options.prefix ?? "", name),
      mode: status.mode & 0o777,
      mtime: options.modified ?? status.mtime,
    };
    if (status.isSymbolicLink()) pack.entry({ ...header, type: "symlink", linkname: await readlink(file) });
    else if (status.isDirectory()) {
      pack.entry({ ...header, type: "directory" });
      await addTree(pack, root, name, options);
    } else if (status.isFile()) {
      await using handle = await open(file, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
      await copy(handle.createReadStream({ autoClose: false }), pack.entry({ ...header, size: status.size }));
    }
  }
}

/**
 * Streams what is in `root` as a tar archive, sorted by name and without owners. Links below `root` are stored and
 * never followed; devices, sockets and FIFOs are left out. Nothing may change the tree meanwhile.
 */
export function packTar(root: string, options: PackOptions = {}): Readable {
  const pack = tar.pack();
  addTree(pack, root, "", options).then(
    () => pack.finalize(),
    (error) => pack.destroy(error),
  );
  const plain = Readable.from(pack, { objectMode: false });
  return options.gzip ? pipeline(plain, createGzip(), () => undefined) : plain;
}
