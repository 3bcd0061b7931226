import { sql } from "kysely";
import type { LogPiece, LogRequest } from "../../build2/protocol/live-log.js";
import { type BuildKey, type BuildSession, formatBuildKey } from "../../build2/protocol/session.js";
import { forUpdate } from "../../platform/db/portable.js";
import { readableLine } from "../../platform/log/readable-text.js";
import type { AgentKeys } from "../agent-keys.js";
import { hideInLines } from "../credentials.js";
import { authenticateSession, loadSession } from "../sessions.js";
import type { BuildDatabase } from "../tables.js";
import { credentialsOf } from "../tenants.js";

// The output of running builds passes through the database, so that any server of a site can show it. Readers poll, and
// a server keeps nothing for them between two requests.

const KEPT_PIECES = 1024;
const MAX_ANSWER_SIZE = 128 * 1024;

/** What a running build has done so far. */
export interface LiveOutput {
  /** When the agent got the task, to the second. It changes if the task is handed out again. */
  readonly startedAt: number;
  /** What the agent last reported doing. Stock agents report nothing. */
  readonly current: Pick<LogPiece, "operation" | "step"> | undefined;
  readonly pieces: readonly LogPiece[];
  /** Whether there are later pieces than these. */
  readonly hasMore: boolean;
}

/** Adds output to a session. It refuses as `authenticateSession` does. A piece that is sent twice is stored once. */
export async function appendLiveOutput(
  database: BuildDatabase,
  keys: AgentKeys | undefined,
  session: BuildSession,
  { signature, pieces }: LogRequest,
): Promise<void> {
  await authenticateSession(database, keys, session, signature);
  if (pieces.length === 0) return;
  const secret = await credentialsOf(database, session.tenant);
  const shown = (text: string): string => hideInLines(text.split("\n").map(readableLine).join("\n"), secret);
  const [build_key, { stamp }] = [formatBuildKey(session), session];
  const rows = pieces.map(({ text, step, ...piece }) => {
    return { build_key, stamp, ...piece, step: shown(step), content: Buffer.from(shown(text)) };
  });

  await database.transaction().execute(async (transaction) => {
    const open = transaction.selectFrom("sessions").select("stamp").where("build_key", "=", build_key);
    if ((await open.modifyEnd(forUpdate(transaction)).executeTakeFirst())?.stamp !== stamp) return;
    const insert = transaction.insertInto("live_logs").values(rows);
    await insert.onConflict((conflict) => conflict.doNothing()).execute();
    const newest = sql`(select max(position) from live_logs where build_key = ${build_key} and stamp = ${stamp})`;
    const isOld = sql<boolean>`(stamp <> ${stamp} or position <= ${newest} - ${sql.lit(KEPT_PIECES)})`;
    await transaction.deleteFrom("live_logs").where("build_key", "=", build_key).where(isOld).execute();
  });
}

function fitting<Piece extends { size: number }>(pieces: readonly Piece[]): Piece[] {
  let total = 0;
  return pieces.filter(({ size }) => {
    total += size;
    return total <= MAX_ANSWER_SIZE;
  });
}

/**
 * Reads the first pieces after the position `after`, or else the newest ones. Resolves to `undefined` unless the build
 * is running, in a session that began after `lostBefore`.
 */
export async function readLiveOutput(
  database: BuildDatabase,
  key: BuildKey,
  { after, lostBefore }: { readonly after: number | undefined; readonly lostBefore: number },
): Promise<LiveOutput | undefined> {
  const session = await loadSession(database, key);
  if (!session || session.opened_at <= lostBefore) return undefined;
  const own = database
    .selectFrom("live_logs")
    .where("build_key", "=", session.build_key)
    .where("stamp", "=", session.stamp)
    .select(["position", "operation", "step"])
    .orderBy("position");

  // The piece at `after` is included because it names the current step if nothing has come since.
  const sized = own.select(sql<number>`length(content)`.as("size"));
  const known = await sized.where("position", ">=", after ?? 0).execute();
  const unread = known.filter(({ position }) => position !== after);
  const chosen = fitting(after === undefined ? unread.toReversed() : unread).map(({ position }) => position);
  const rows = chosen.length > 0 ? await own.select(["line", "content"]).where("position", "in", chosen).execute() : [];
  const newest = known.at(-1);
  return {
    // The exact time is a part of the session's name, which only the agent may know.
    startedAt: Math.floor(session.opened_at / 1000) * 1000,
    current: newest && { operation: newest.operation, step: newest.step },
    pieces: rows.map(({ content, ...piece }) => ({ ...piece, text: content.toString() })),
    hasMore: after !== undefined && chosen.length < unread.length,
  };
}
