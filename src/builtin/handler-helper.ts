import { readFile } from "node:fs/promises";
import path from "node:path";
import { parseResult, REQUEST_FILE, serializeResult } from "../intake/result.js";
import type { Manifest } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { messageOf } from "../platform/errors/message.js";

export interface HandlerRequest {
  /** The request's directory, which the handler now owns. */
  readonly directory: string;
  /** The `*-handler-argument` values. */
  readonly args: readonly string[];
  /** The content of `request.manifest`. */
  readonly manifest: Manifest;
}

export interface HandlerReply {
  /** 200 for success, 4xx to refuse and remove the request, 5xx to set it aside. */
  readonly status: number;
  readonly message: string;
  /** Default: the directory's name. */
  readonly reference?: string;
  /** Further values of the result manifest. */
  readonly values?: Manifest;
}

/**
 * Makes a handler program of a function: reads the command line and the request, and prints the result. An error is
 * printed to standard error and sets exit code 1, which the server treats as an internal error.
 */
export async function runHandler(
  handle: (request: HandlerRequest) => HandlerReply | Promise<HandlerReply>,
): Promise<void> {
  try {
    const args = process.argv.slice(2);
    const last = args.pop();
    if (last === undefined)
      throw new Error(`usage: ${path.basename(process.argv[1] ?? "handler")} [ARGUMENT...] DIRECTORY`);
    const directory = path.resolve(last);
    const manifest = parseManifest(await readFile(path.join(directory, REQUEST_FILE)));
    const reply = await handle({ directory, args, manifest });
    const text = serializeResult({ ...reply, reference: reply.reference ?? path.basename(directory) });
    // The result is validated here, so that the handler's author sees the error when running the handler by hand.
    parseResult(text);
    process.stdout.write(text);
  } catch (error) {
    console.error(messageOf(error));
    process.exitCode = 1;
  }
}
