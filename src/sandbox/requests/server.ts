import { chmodSync, existsSync, mkdirSync, renameSync, writeFileSync } from "node:fs";
import path from "node:path";
import type { Duplex } from "node:stream";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { visiblePath } from "../launch.js";
import { type RunControls, type Sandbox, SYSTEM_PATH } from "../options.js";
import { ABUILD_PROGRAMS, abuildVariables } from "./abuild.js";
import { Actions, type Target } from "./actions.js";
import { CLIENT } from "./client.js";
import { authorize } from "./policy.js";

const MOUNT_PATH = "/run/brep";
const MAX_LINE_BYTES = 16 * 1024;
const MAX_REQUESTS = 1000;
const MAX_OUTPUT_BYTES = 256 * 1024;

// These two set the mode explicitly, because our umask could otherwise keep the build's user from reading.
function makeReadableDirectory(directory: string): void {
  mkdirSync(directory, { recursive: true });
  chmodSync(directory, 0o755);
}

function writeReadableFile(file: string, content: string | Buffer, mode = 0o644): void {
  writeFileSync(file, content);
  chmodSync(file, mode);
}

/** Yields the lines read from the socket, until it closes or fails, or a line is too long. */
async function* linesOf(socket: Duplex): AsyncIterable<string> {
  let partial = "";
  try {
    for await (const chunk of socket) {
      const lines = (partial + chunk.toString("latin1")).split("\n");
      partial = lines.pop() ?? "";
      yield* lines;
      if (partial.length > MAX_LINE_BYTES) return;
    }
  } catch {
    return;
  }
}

/**
 * Answers the requests that one build makes with `brep-request`, one at a time. The answers are written as files in
 * `directory`, which is mounted read-only in the sandbox.
 */
export class PrivilegedRequestServer {
  private readonly actions: Actions;
  private count = 0;

  constructor(
    private readonly directory: string,
    private readonly target: Target,
    private readonly log: Log,
  ) {
    this.actions = new Actions(target);
    for (const shown of [directory, path.join(directory, "bin")]) makeReadableDirectory(shown);
    for (const [name, script] of Object.entries({ "brep-request": CLIENT, ...ABUILD_PROGRAMS })) {
      writeReadableFile(path.join(directory, "bin", name), script, 0o755);
    }
  }

  /** Returns `options` with the request socket added, and with `brep-request` on `PATH`. */
  attach(options: Sandbox & RunControls): Sandbox & RunControls {
    const sandbox = { ...options, mounts: [...(options.mounts ?? []), { source: this.directory, target: MOUNT_PATH }] };
    const programs = visiblePath(sandbox, `${MOUNT_PATH}/bin`);
    const others = options.env?.PATH ?? SYSTEM_PATH;
    // abuild looks `abuild-fetch` up on PATH, and the system's own works only with a network.
    const searched = options.network || options.unsandboxed ? `${others}:${programs}` : `${programs}:${others}`;
    const serveSocket = async (socket: Duplex, ended: AbortSignal): Promise<void> => {
      for await (const line of linesOf(socket)) {
        if (ended.aborted || this.count > MAX_REQUESTS) return;
        const [id = "", ...words] = line.trimEnd().split(" ");
        const isNew = /^[0-9a-f-]{36}$/.test(id) && !existsSync(path.join(this.directory, id));
        if (isNew) await this.answer(id, words, sandbox, ended);
      }
    };
    return { ...sandbox, env: { ...abuildVariables(programs), ...options.env, PATH: searched }, serveSocket };
  }

  private async answer(id: string, words: readonly string[], sandbox: Sandbox, signal: AbortSignal): Promise<void> {
    const at = (name: string): string => path.join(this.directory, id, name);
    const described = `request "${words
      .join(" ")
      .replace(/\/\/[^/ ]*@|\?\S*/g, "…")
      .slice(0, 300)}"`;
    let output = Buffer.alloc(0);
    const onOutput = (chunk: Buffer): void => {
      output = Buffer.concat([output, chunk]).subarray(-MAX_OUTPUT_BYTES);
    };
    let files: string[] | undefined;
    makeReadableDirectory(at(""));
    try {
      if (++this.count > MAX_REQUESTS) throw new UserError(`a build may make ${MAX_REQUESTS} requests`);
      const request = authorize(words, this.target.definition);
      files = await this.actions.perform(request, { delivery: at("files"), user: sandbox.user, signal, onOutput });
      this.log.info(`${described} done`);
    } catch (error) {
      this.log.warning(`${described} failed: ${messageOf(error)}`);
      onOutput(Buffer.from(`brep-request: ${error instanceof UserError ? error.message : "internal error"}\n`));
    }
    const shown = (name: string): string => `${visiblePath(sandbox, `${MOUNT_PATH}/${id}/files/${name}`)}\n`;
    writeReadableFile(at("stdout"), files?.map(shown).join("") ?? "");
    writeReadableFile(at("stderr"), output);
    writeReadableFile(at("draft"), files ? "0\n" : "1\n");
    renameSync(at("draft"), at("status"));
  }
}
