import { Refusal } from "../../../platform/errors/refusal.js";
import { lastValue } from "../../../platform/http/parameters.js";
import { type BuildUpload, STAP_ARCHIVE, type UploadedFile } from "../../http/upload.js";
import { stapParameters } from "./stap-client.js";

/** Linux refuses to start a program with a longer argument. */
const MAX_ARGUMENT_BYTES = 130_000;

export interface KernelTarget {
  readonly kver: string;
  readonly arch: string;
}

export interface QueuedRequest extends KernelTarget {
  readonly args: readonly string[];
  /** Files for the work directory, such as a script. */
  readonly inputs: readonly Pick<UploadedFile, "name" | "stored">[];
  /** Is set if the client is `stap`. `archive` is the stored zip file to unpack into the work directory. */
  readonly stap?: { readonly archive: string | undefined };
}

/** Reads `kver` or `arch`. They are put into the operator's paths and scripts, so special characters are refused. */
function plainWord({ parameters }: BuildUpload, name: string): string {
  const value = lastValue(parameters, name);
  if (value === undefined) throw new Refusal(400, `${name} is required`);
  if (!/^[a-z0-9][\w.+~-]{0,127}$/i.test(value)) {
    throw new Refusal(400, `invalid ${name}: expected up to 128 letters, digits and . _ + ~ -`);
  }
  return value;
}

function argumentsOf({ parameters }: BuildUpload): string[] {
  const args = parameters.filter(({ name }) => name === "cmd_args").map(({ value = "" }) => value);
  if (args.some((arg) => arg.includes("\0"))) throw new Refusal(400, "invalid cmd_args: one has a NUL character");
  if (args.some((arg) => Buffer.byteLength(arg) > MAX_ARGUMENT_BYTES)) {
    throw new Refusal(400, `invalid cmd_args: one exceeds ${MAX_ARGUMENT_BYTES} bytes; send it in files`);
  }
  return args;
}

function inputsOf({ files }: BuildUpload): QueuedRequest["inputs"] {
  return files.map(({ parameter, name, stored }, index) => {
    if (parameter !== "files") throw new Refusal(400, `a queued build takes its files as "files", not "${parameter}"`);
    if (!/^(?!\.\.?$)[^/\0\uFFFD]+$/.test(name) || Buffer.byteLength(name) > 255) {
      throw new Refusal(400, `invalid file name ${JSON.stringify(name)}: expected a name without a directory`);
    }
    if (files.findIndex((file) => file.name === name) < index) throw new Refusal(400, `two files are named ${name}`);
    return { name, stored };
  });
}

function parsePlainRequest(upload: BuildUpload): QueuedRequest {
  return {
    kver: plainWord(upload, "kver"),
    arch: plainWord(upload, "arch"),
    args: argumentsOf(upload),
    inputs: inputsOf(upload),
  };
}

export function parseQueuedRequest(upload: BuildUpload): QueuedRequest {
  const parameters = stapParameters(upload.parameters);
  if (!parameters) return parsePlainRequest(upload);
  const archive = upload.files.find(({ parameter }) => parameter === STAP_ARCHIVE);
  const files = upload.files.filter((file) => file !== archive);
  return { ...parsePlainRequest({ parameters, files }), stap: { archive: archive?.stored } };
}
