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

export interface Uploads {
  readonly types: ReadonlyMap<string, Intake>;
  /** Set where agents authenticate. */
  readonly keys: AgentKeys | undefined;
  /** Holds the sessions that uploads name. */
  database(): Promise<BuildDatabase>;
}

/** `?upload=TYPE`, or `?upload&type=TYPE`. The numbers are the steps of upstream's manual. */
export async function upload(
  parts: RequestParts,
  { types, keys, database }: Uploads,
  exchange: Exchange,
): Promise<void> {
  // 1. The type.
  if (types.size === 0) throw new Refusal(404, "upload disabled");
  const type = exchange.query[0]?.value || lastValue(exchange.query, "type");
  if (!type) throw new Refusal(400, "upload type expected");
  const intake = types.get(type);
  if (!intake) throw new Refusal(404, `${type} upload disabled`);
  const token = await authorize(parts, exchange, "upload");
  await using staged = intake.inbox.stage();

  // 2. Read within the size limit. The archive is saved and hashed on the way (step 8), since it may come first.
  const reading = { maxSize: intake.maxSize, tooLarge: `${type} upload size exceeds limit`, ...archiveInto(staged) };
  const { parameters, file: actualChecksum } = await readParameters(
    parts,
    exchange,
    queryAfter(exchange, "upload"),
    reading,
  );

  // 3. The required parameters.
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

  // 4. The others.
  verifyValues(exceptArchive(parameters), (name) => RESERVED.test(name));
  const custom = customValues(parameters, OWN_PARAMETERS);
  const archive = archiveName(sentName);
  if (archive === undefined) throw new Refusal(400, "invalid upload archive name");

  // 5-6. The session and its agent.
  const parsed = parseSession(session, exchange.tenant);
  if (actualChecksum === undefined) throw new Refusal(400, "archive upload expected");
  const build = await authenticateSession(await database(), keys, parsed, signature);

  // 7-8. The id, and the archive's checksum.
  if (actualChecksum !== sha256sum) throw new Refusal(422, "upload archive checksum mismatch");
  const id = uuid();
  exchange.log.reference = id;

  // 9-11. The request manifest, the handler and the mail.
  const own = present({ id, session, instance, archive, sha256sum, timestamp: isoTime(Date.now()) });
  const request = [...own, ...uploadValues(build), ...token, ...custom];
  const result = await intake.inbox.accept(staged, id, { request }, callerOf(parts, exchange));
  if (!result) throw new Error(`the upload ${id} exists already`);

  // 12. The reply.
  await sendResult(parts, exchange, result);
}
