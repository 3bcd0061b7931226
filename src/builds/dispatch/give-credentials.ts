import { isProofOf } from "../../build2/protocol/credentials.js";
import { type BuildSession, formatSession } from "../../build2/protocol/session.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { AgentKeys } from "../agent-keys.js";
import { findSession, signerKey } from "../sessions.js";
import type { BuildDatabase } from "../tables.js";
import { credentialsOf } from "../tenants.js";

/** Resolves to the credentials of a running build's repository, if `signature` proves that its agent is asking. */
export async function giveCredentials(
  database: BuildDatabase,
  keys: AgentKeys | undefined,
  session: BuildSession,
  { url, signature }: { readonly url: string; readonly signature: Buffer },
): Promise<string> {
  if (!keys) throw new Refusal(403, "no agent can prove its key, because the server has no build-bot-agent-keys");
  const row = await findSession(database, session);
  const [key, { challenge }] = [signerKey(row, keys), row];
  if (!key || challenge === null || !isProofOf({ url, session: formatSession(session), challenge }, signature, key)) {
    throw new Refusal(403, "the signature does not prove the key that the task was given to");
  }
  const credentials = await credentialsOf(database, session.tenant);
  if (credentials === undefined) throw new Refusal(404, "the build's repository has no credentials");
  await database
    .updateTable("sessions")
    .set({ lacks_credentials: 0 })
    .where("build_key", "=", row.build_key)
    .where("stamp", "=", row.stamp)
    .execute();
  return credentials;
}
