import { v4 as uuid } from "uuid";
import { parseSignature } from "../build2/protocol/challenge.js";
import { parseSession } from "../build2/protocol/session.js";
import type { AgentKeys } from "../builds/agent-keys.js";
import { authenticateSession, uploadValues } from "../builds/sessions.js";
import type { BuildDatabase } from "../builds/tables.js";
import { present } from "../manifest/manifest.js";
import { isoTime } from "../manifest/time.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import { lastValue } from "../platform/http/parameters.js";
import { archiveInto, archiveName, exceptArchive, parseChecksum } from "./archive.js";
import { authorize, callerOf, type Intake, queryAfter, readParameters } from "./intake.js";
import { customValues, verifyValues } from "./parameters.js";
import type { RequestParts } from "./parts.js";
import { sendResult } from "./respond.js";

const OWN_PARAMETERS = ["session", "challenge", "instance", "archive", "sha256sum"];

const RESERVED =
  /^(id|name|version|project|tenant|target|(target|package)-config|toolchain-(name|version)|repository-name|machine-(name|summary))$/;

interface Uploads {
  readonly types: ReadonlyMap<string, Intake>;
  /** The trusted agents' keys, or `undefined` if agents need not authenticate. */
  readonly keys: AgentKeys | undefined;
  /** Opens the database in which an upload's session is looked up. */
  database(): Promise<BuildDatabase>;
}

/** Handles `?upload=TYPE` and `?upload&type=TYPE`. The numbers are the steps in upstream's manual. */
export async function upload(
  parts: RequestParts,
  { types, keys, database }: Uploads,
  exchange: Exchange,
): Promise<void> {
  // 1. Verify the upload type.
  if (types.size === 0) throw new Refusal(404, "upload disabled");
  const type = exchange.query[0]?.value || lastValue(exchange.query, "type");
  if (!type) throw new Refusal(400, "upload type expected");
  const intake = types.get(type);
  if (!intake) throw new Refusal(404, `${type} upload disabled`);
  const token = await authorize(parts, exchange, "upload");
  await using staged = intake.inbox.stage();

  // 2. Read the body within the size limit. The archive may come first, so it is saved and hashed as it arrives.
  const reading = { maxSize: intake.maxSize, tooLarge: `${type} upload size exceeds limit`, ...archiveInto(staged) };
  const query = queryAfter(exchange, "upload");
  const { parameters, file: actualChecksum } = await readParameters(parts, exchange, query, reading);

  // 3. Verify the required parameters.
  const required = (name: string, what = name): string => {
    const value = lastValue(parameters, name);
    if (value === undefined) throw new Refusal(400, `upload ${what} expected`);
    return value;
  };
  const [session, instance, sentName] = [required("session"), required("instance"), required("archive")];
  const sha256sum = parseChecksum(required("sha256sum", "archive checksum"));
  const challenge = keys ? required("challenge") : lastValue(parameters, "challenge");
  const signature = challenge === undefined ? undefined : parseSignature(challenge);
  if (sha256sum === undefined) throw new Refusal(400, "invalid upload archive checksum");

  // 4. Verify the other parameters.
  verifyValues(exceptArchive(parameters), (name) => RESERVED.test(name));
  const custom = customValues(parameters, OWN_PARAMETERS);
  const archive = archiveName(sentName);
  if (archive === undefined) throw new Refusal(400, "invalid upload archive name");

  // 5-6. Verify the session and authenticate its agent.
  const parsed = parseSession(session, exchange.tenant);
  if (actualChecksum === undefined) throw new Refusal(400, "archive upload expected");
  const build = await authenticateSession(await database(), keys, parsed, signature);

  // 7-8. Verify the archive's checksum and make an id.
  if (actualChecksum !== sha256sum) throw new Refusal(422, "upload archive checksum mismatch");
  const id = uuid();
  exchange.log.reference = id;

  // 9-11. Save the request manifest, run the handler and send the email.
  const own = present({ id, session, instance, archive, sha256sum, timestamp: isoTime(Date.now()) });
  const request = [...own, ...uploadValues(build), ...token, ...custom];
  const result = await intake.inbox.accept(staged, id, { request }, callerOf(parts, exchange));
  if (!result) throw new Error(`the upload ${id} exists already`);

  // 12. Reply.
  await sendResult(parts, exchange, result);
}
