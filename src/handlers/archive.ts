import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { REQUEST_FILE, RESULT_FILE } from "../intake/result.js";
import type { StagedRequest } from "../intake/staged-request.js";
import { textProblem } from "../manifest/text.js";
import type { FileReceiver } from "../platform/http/form.js";
import type { Parameter } from "../platform/http/parameters.js";

const MAX_NAME_BYTES = 255;
const UNUSABLE_NAMES = ["", ".", "..", REQUEST_FILE, RESULT_FILE];

/** The name under which an archive is saved: what follows the client's directories. `undefined` if it will not do. */
export function archiveName(sent: string): string | undefined {
  const name = sent.slice(Math.max(sent.lastIndexOf("/"), sent.lastIndexOf("\\")) + 1);
  const isText = !textProblem(name) && !/[\t\r\n\ufffd]/.test(name);
  return isText && !UNUSABLE_NAMES.includes(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES ? name : undefined;
}

/** In lower case. `undefined` if `text` is no SHA-256. */
export function parseChecksum(text: string): string | undefined {
  const checksum = text.trim().toLowerCase();
  return /^[\da-f]{64}$/.test(checksum) ? checksum : undefined;
}

/** The archive's name has a check and a message of its own. */
export const exceptArchive = (parameters: readonly Parameter[]): Parameter[] =>
  parameters.filter(({ name }) => name !== "archive");

/** Form options that stream `archive` into the staged request. The form's file is then its SHA-256. */
export function archiveInto(staged: StagedRequest): FileReceiver<string | undefined> {
  return {
    fileParameter: "archive",
    isFileRequired: true,
    async saveFile(sent: string, content: Readable): Promise<string | undefined> {
      const name = archiveName(sent);
      if (name !== undefined) return staged.receive(name, content);
      // Its refusal has to wait, because others win over it.
      await finished(content.resume());
      return undefined;
    },
  };
}
