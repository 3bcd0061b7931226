import { StringDecoder } from "node:string_decoder";
import { messageOf } from "../errors/inspect.js";
import type { Log } from "../log/log.js";
import { runProgram } from "../process/run.js";
import type { Handler } from "./handler.js";
import { parseResult } from "./result.js";

export interface HandlerProgram {
  readonly program: string;
  readonly args: readonly string[];
  readonly timeoutSeconds: number | undefined;
  readonly outputLimit: number;
}

/** Logs a stream line by line, up to `limit` bytes. */
function lineLogger(log: Log, limit: number): { write(chunk: Buffer): void; end(): void } {
  const decoder = new StringDecoder();
  let unfinished = "";
  let size = 0;
  return {
    write(chunk) {
      const room = Math.max(limit - size, 0);
      size += chunk.length;
      const lines = decoder.write(chunk.subarray(0, room)).split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      for (const line of lines) log.info(`handler: ${line}`);
    },
    end() {
      if (unfinished !== "") log.info(`handler: ${unfinished}`);
      if (size > limit) log.warning(`${size - limit} more bytes of the handler's standard error are not logged`);
    },
  };
}

export function programHandler({ program, args, timeoutSeconds, outputLimit }: HandlerProgram): Handler {
  return async (directory, { log, signal, onStart }) => {
    const stderr = lineLogger(log, outputLimit);
    const options = { timeoutSeconds, outputLimit, signal, onStart, onStderr: stderr.write };
    const { failure, stdout } = await runProgram(program, [...args, directory], options);
    stderr.end();
    if (failure !== undefined) throw new Error(`${program} ${failure}`);
    try {
      return parseResult(stdout);
    } catch (error) {
      throw new Error(`${program} printed no valid result manifest: ${messageOf(error)}`);
    }
  };
}
