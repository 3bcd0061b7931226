import { once } from "node:events";
import { StringDecoder } from "node:string_decoder";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { BuildEvent, ExitEvent } from "../protocol.js";
import { ConnectionBroke } from "./transport.js";

async function* linesOf(response: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const decoder = new StringDecoder();
  let unfinished = "";
  try {
    for await (const chunk of response) {
      const lines = decoder.write(chunk).split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      yield* lines;
    }
    yield unfinished;
  } catch (error) {
    if (!(error instanceof ConnectionBroke)) throw error;
  }
}

function parseEvent(line: string): BuildEvent {
  try {
    const event = JSON.parse(line);
    if (typeof event.type === "string") return event;
  } catch {
    // Invalid JSON gets the same error as JSON that is not an event.
  }
  throw new UserError(`the server sent something other than build events: ${escapeControls(line.slice(0, 100))}`);
}

export function printMessage(message: string): void {
  process.stderr.write(`build-cli: ${escapeControls(message)}\n`);
}

/** Copies the build's output to ours, no faster than ours is read, until the build exits. */
export async function relayEvents(response: AsyncIterable<Buffer>): Promise<ExitEvent> {
  for await (const line of linesOf(response)) {
    if (line.trim() === "") continue;
    const event = parseEvent(line);
    if (event.type === "exit") return event;
    if (event.type === "stdout" || event.type === "stderr") {
      if (!process[event.type].write(String(event.data))) await once(process[event.type], "drain");
    } else if (event.type === "error") {
      printMessage([event.message ?? event.code, event.pattern].filter(Boolean).join(": "));
    } else if (event.type === "build" && event.status === "queued") {
      printMessage(`waiting for the server, at position ${event.queue_position} in its queue`);
    }
  }
  throw new UserError("the connection to the server broke before the build ended");
}
