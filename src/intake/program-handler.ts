import { StringDecoder } from "node:string_decoder";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import type { Invocation, Launcher } from "../platform/process/launcher.js";
import { shellWord } from "../platform/process/shell-word.js";
import type { Handler } from "./handler.js";
import { parseResult } from "./result.js";

function lineLogger(log: Log): { write(chunk: Buffer): void; end(): void } {
  const decoder = new StringDecoder();
  let unfinished = "";
  return {
    write(chunk) {
      const lines = decoder.write(chunk).split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      for (const line of lines) log.info(`handler: ${line}`);
    },
    end() {
      if (unfinished !== "") log.info(`handler: ${unfinished}`);
    },
  };
}

/** Makes a handler that runs an external program, with the request's directory as its last argument. */
export function programHandler(launcher: Launcher, invocation: Invocation): Handler {
  return async (directory, { log, signal, onStart }) => {
    const stderr = lineLogger(log);
    const watcher = { signal, onStart, onStderr: stderr.write };
    const args = [...invocation.args, directory];
    log.trace(`running ${[invocation.program, ...args].map(shellWord).join(" ")}`);
    const { failure, stdout, stderrDropped } = await launcher.run({ ...invocation, args }, watcher);
    stderr.end();
    if (stderrDropped > 0) log.warning(`${stderrDropped} more bytes of the handler's standard error are not logged`);
    if (failure !== undefined) throw new Error(`${invocation.program} ${failure}`);
    try {
      return parseResult(stdout);
    } catch (error) {
      throw new Error(`${invocation.program} printed no valid result manifest: ${messageOf(error)}`);
    }
  };
}
