// What `stap --use-http-server` needs beyond the API's description. It packs its parameters into one JSON field and its
// files into a zip archive.
import os from "node:os";
import { Router } from "express";
import { z } from "zod";
import type { Parameter } from "../../../platform/http/parameters.js";
import { sendJson } from "../../../platform/http/reply.js";
import { jsonParameter } from "../../http/json-parameter.js";

export const STAP_FIELD = "command_environment";
/** The client refuses a result without a version. This is the last release of SystemTap that has the client. */
export const STAP_VERSION = "5.4";

/** The client sends a lone argument as a string. Its other keys describe its distribution, packages and locale. */
const packed = z.object({
  kver: z.string(),
  arch: z.string(),
  cmd_args: z.string().or(z.array(z.string())).default([]),
});

/** The parameters that `stap` has packed into its field, or `undefined` if the request is another client's. */
export function stapParameters(parameters: readonly Parameter[]): Parameter[] | undefined {
  const fields = jsonParameter(parameters, STAP_FIELD, packed, "a JSON object with kver, arch and cmd_args");
  if (!fields) return undefined;
  const { kver, arch, cmd_args } = fields;
  // The client repeats its `-r`. That would override the operator's, which names the headers' path outside a sysroot.
  const args = [cmd_args].flat().filter((arg) => arg !== `-r${kver}`);
  return [
    { name: "kver", value: kver },
    { name: "arch", value: arch },
    ...args.map((value) => ({ name: "cmd_args", value })),
  ];
}

/** `stap` sends the programs that a script probes under `files/`, and expects the server's `stap` to look there. */
export function stapOptions(inputs: ReadonlySet<string>, work: string): string[] {
  return [...inputs].some((name) => name.startsWith("files/")) ? [`--sysroot=${work}/files`] : [];
}

/** `GET /`, with which `stap` checks that the server is there. */
export const stapRoutes = (): Router =>
  Router().get("/", (request, response) =>
    sendJson({ request, response }, 200, { version: STAP_VERSION, arch: os.machine() }),
  );
