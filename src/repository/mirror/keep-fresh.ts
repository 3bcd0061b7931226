import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { timerDelay } from "../../platform/process/timer.js";
import { describeMirror, noticesOf } from "./describe.js";
import { fetchSelection, selectUpdates } from "./fetch-ahead.js";
import type { Mirror } from "./mirror.js";

/** After a failure, the next attempt comes within this time. */
const RETRY_SECONDS = 60;

/** Refreshes a mirror at once and then every `seconds`, until it is closed. It logs what changes, and never rejects. */
export async function keepFresh(mirrors: readonly Mirror[], mirror: Mirror, seconds: number, log: Log): Promise<void> {
  const { signal } = mirror;
  const say = (level: "info" | "warning", text: string): void => log[level](`mirror ${mirror.name}: ${text}`);
  let failure: string | undefined;
  let notices: string[] = [];

  async function round(since: number): Promise<void> {
    const change = await mirror.refresh(since);
    if (!change) return;
    if (failure !== undefined) say("info", "the index is up to date again");
    failure = undefined;
    const description = await describeMirror(mirror, "/");
    const known = notices;
    notices = noticesOf(description);
    for (const notice of notices) if (!known.includes(notice)) say("warning", notice);
    if (change.after === change.before) return;
    say("info", `the index has changed; versions listed: ${description.versions}`);
    const failures = await fetchSelection(await selectUpdates(mirrors, mirror, change), () => undefined);
    for (const each of failures) say("warning", `unable to fetch ahead ${each}`);
  }

  // The first round always asks the origin, because the configuration may have changed.
  for (let since = Infinity; !signal.aborted; ) {
    await round(since).catch((error) => {
      if (!signal.aborted && messageOf(error) !== failure) say("warning", `unable to refresh: ${messageOf(error)}`);
      failure = messageOf(error);
    });
    // Whichever server of the site wakes first makes the next attempt, and the others then leave it out.
    since = Date.now() + 1;
    const { problem } = await mirror.status();
    const delay = timerDelay(problem === undefined ? seconds : Math.min(seconds, RETRY_SECONDS));
    await sleep(delay, undefined, { signal }).catch(() => undefined);
  }
}
