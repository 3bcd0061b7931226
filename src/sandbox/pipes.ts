import { execFile } from "node:child_process";
import { constants, mkdtempSync, openSync, rmSync } from "node:fs";
import os from "node:os";
import path from "node:path";
import { promisify } from "node:util";

// Node gives a child sockets in place of pipes, on which `echo > /dev/stderr` fails. Node cannot call pipe(2) either,
// so real pipes are made as FIFOs, a batch to a fork.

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
    // The mode lets another user reopen its own end through /dev/stdout; the directory keeps everyone else out.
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

/** New pipes. The caller closes both ends of each. */
export async function takePipes(count: number): Promise<Pipe[]> {
  while (spare.length < count) {
    refill ??= makeBatch().finally(() => {
      refill = undefined;
    });
    await refill;
  }
  return spare.splice(0, count);
}
