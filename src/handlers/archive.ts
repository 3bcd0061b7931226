import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { REQUEST_FILE, RESULT_FILE } from "../intake/result.js";
import type { StagedRequest } from "../intake/staged-request.js";
import { textProblem } from "../manifest/text.js";
import type { FileReceiver } from "../platform/http/form.js";
import type { Parameter } from "../platform/http/parameters.js";

const MAX_NAME_BYTES = 255;
const UNUSABLE_NAMES = ["", ".", "..", REQUEST_FILE, RESULT_FILE];

/** The name to save an archive under: the client's file name without directories. `undefined` if it is unusable. */
export function archiveName(sent: string): string | undefined {
  const name = sent.slice(Math.max(sent.lastIndexOf("/"), sent.lastIndexOf("\\")) + 1);
  const isText = !textProblem(name) && !/[\t\r\n\ufffd]/.test(name);
  return isText && !UNUSABLE_NAMES.includes(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES ? name : undefined;
}

/** Returns the SHA-256 checksum in lower case, or `undefined` if `text` is not one. */
export function parseChecksum(text: string): string | undefined {
  const checksum = text.trim().toLowerCase();
  return /^[\da-f]{64}$/.test(checksum) ? checksum : undefined;
}

/** Leaves out the `archive` parameter, which is checked separately and has its own error message. */
export const exceptArchive = (parameters: readonly Parameter[]): Parameter[] =>
  parameters.filter(({ name }) => name !== "archive");

/** Form options that stream the `archive` file into the staged request. The form's `file` is the archive's SHA-256. */
export function archiveInto(staged: StagedRequest): FileReceiver<string | undefined> {
  return {
    fileParameter: "archive",
    isFileRequired: true,
    async saveFile(sent: string, content: Readable): Promise<string | undefined> {
      const name = archiveName(sent);
      if (name !== undefined) return staged.receive(name, content);
      // The content is discarded. The bad name is refused later, since the manual checks other parameters first.
      await finished(content.resume());
      return undefined;
    },
  };
}
