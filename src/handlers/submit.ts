import { present } from "../manifest/manifest.js";
import { isoTime } from "../manifest/time.js";
import { sendForm } from "../pages/forms.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import { lastValue } from "../platform/http/parameters.js";
import { archiveInto, archiveName, exceptArchive, parseChecksum } from "./archive.js";
import {
  authorize,
  callerOf,
  type Intake,
  isEmptyRequest,
  isSimulatedError,
  queryAfter,
  readParameters,
  sendSimulatedError,
} from "./intake.js";
import { clientValues, customValues, verifyValues } from "./parameters.js";
import type { RequestParts } from "./parts.js";
import { sendResult } from "./respond.js";

const OWN_PARAMETERS = ["archive", "sha256sum", "simulate"];
const REFERENCE_LENGTH = 12;

/** Handles `?submit`, which `bdep publish` sends. The numbers are the steps in upstream's manual. */
export async function submit(parts: RequestParts, intake: Intake | undefined, exchange: Exchange): Promise<void> {
  if (!intake) throw new Refusal(404, "submission disabled");
  const { inbox, maxSize } = intake;
  const query = queryAfter(exchange, "submit");
  if (isEmptyRequest(exchange, query)) {
    if (parts.config["submit-form"] !== undefined) return sendForm(parts.pages, exchange, "submit");
    throw new Refusal(400, "package archive expected");
  }
  const token = await authorize(parts, exchange, "submit");
  await using staged = inbox.stage();

  // 1. Read the body within the size limit. The archive may come first, so it is saved and hashed as it arrives.
  const reading = { maxSize, tooLarge: "submission size exceeds limit", ...archiveInto(staged) };
  const { parameters, file: actualChecksum } = await readParameters(parts, exchange, query, reading);
  const simulate = lastValue(parameters, "simulate");
  if (isSimulatedError(simulate)) return sendSimulatedError(parts, exchange, simulate, intake);

  // 2. Verify the required parameters.
  const sentName = lastValue(parameters, "archive");
  if (sentName === undefined) throw new Refusal(400, "package archive expected");
  const sentChecksum = lastValue(parameters, "sha256sum");
  if (sentChecksum === undefined) throw new Refusal(400, "package archive checksum expected");
  const sha256sum = parseChecksum(sentChecksum);
  if (sha256sum === undefined) throw new Refusal(400, "invalid package archive checksum");

  // 3. Verify the other parameters.
  verifyValues(exceptArchive(parameters));

  // 4. Check for a duplicate.
  const reference = sha256sum.slice(0, REFERENCE_LENGTH);
  exchange.log.reference = reference;
  const refusal = (status: number, message: string): Refusal => new Refusal(status, message, { reference });
  if (simulate === "duplicate-archive" || (await inbox.data.has(reference))) throw refusal(422, "duplicate submission");

  // 5. Verify the archive and its checksum.
  const archive = archiveName(sentName);
  if (archive === undefined) throw refusal(400, "invalid package archive name");
  if (actualChecksum === undefined) throw refusal(400, "package archive upload expected");
  if (actualChecksum !== sha256sum) throw refusal(422, "package archive checksum mismatch");

  // 6. Make the request manifest.
  const request = [
    ...present({ archive, sha256sum, timestamp: isoTime(Date.now()), simulate }),
    ...clientValues(exchange),
    ...token,
    ...customValues(parameters, OWN_PARAMETERS, reference),
  ];

  // 7-9. Store the request, run the handler and send the email. Storing catches a duplicate sent since step 4.
  const result = await inbox.accept(staged, reference, { request }, callerOf(parts, exchange));
  if (!result) throw refusal(422, "duplicate submission");

  // 10. Reply.
  await sendResult(parts, exchange, result);
}
