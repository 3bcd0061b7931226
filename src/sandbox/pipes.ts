import { execFile } from "node:child_process";
import { constants, mkdtempSync, openSync, rmSync } from "node:fs";
import { Socket } from "node:net";
import os from "node:os";
import path from "node:path";
import { promisify } from "node:util";

// Node connects a child's output to sockets, on which a script's `echo > /dev/stderr` fails, so the sandbox needs real
// pipes. Node cannot call pipe(2), so they are made with `mkfifo`, in batches to save forks.

const BATCH = 16;

export interface Pipe {
  readonly reader: number;
  readonly writer: number;
}

const spare: Pipe[] = [];
let refill: Promise<void> | undefined;

async function makeBatch(): Promise<void> {
  const directory = mkdtempSync(path.join(os.tmpdir(), "brep-pipes-"));
  try {
    const files = Array.from({ length: BATCH }, (_, index) => path.join(directory, String(index)));
    // Mode 622 lets the sandbox's user reopen the pipe as /dev/stdout. The private directory keeps other users out.
    await promisify(execFile)("mkfifo", ["-m", "622", ...files], {
      env: { PATH: `/usr/bin:/bin:${process.env.PATH}` },
    });
    for (const file of files) {
      const reader = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK);
      spare.push({ reader, writer: openSync(file, constants.O_WRONLY) });
    }
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

/** Resolves to `count` unused pipes. The caller must close both ends of each. */
export async function takePipes(count: number): Promise<Pipe[]> {
  while (spare.length < count) {
    refill ??= makeBatch().finally(() => {
      refill = undefined;
    });
    await refill;
  }
  return spare.splice(0, count);
}

/** Returns a stream that reads a pipe, and closes its reading end when all writers have closed theirs. */
export const readerOf = ({ reader }: Pipe): Socket => new Socket({ fd: reader, readable: true, writable: false });
