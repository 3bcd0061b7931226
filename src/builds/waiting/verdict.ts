import { setTimeout as sleep } from "node:timers/promises";
import { isAtLeast, STATUSES, type Status } from "../../build2/protocol/status.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Summary } from "../queries/types.js";
import type { Follower } from "./follow.js";

const FIRST_PAUSE_MILLISECONDS = 200;
const LONGEST_PAUSE_MILLISECONDS = 3000;
const FOLLOWING_PAUSE_MILLISECONDS = 1000;

type BuildProgress = Pick<Summary, "counts" | "notes">;

/** Fetches the builds' current state. A `UserError` is final; after any other error it is worth asking again. */
export type ProgressSource = () => Promise<BuildProgress>;

export interface WaitVerdict {
  /** The outcome is `undecided` if nothing failed but not everything was built. */
  readonly outcome: "passed" | "failed" | "undecided";
  readonly reason: string;
}

interface WaitOptions {
  readonly failOn: Status;
  /** How long to wait, in milliseconds. */
  readonly timeout: number | undefined;
  /** Is called with each new line of progress. */
  tell(line: string): void;
  /** Is asked to print what is new, each time that the builds' state has been fetched. */
  readonly follower?: Follower | undefined;
}

function describeCounts({ counts }: BuildProgress): string {
  const present = Object.entries(counts).filter(([, count]) => count > 0);
  return present.map(([what, count]) => `${count} ${what}`).join(", ") || "no builds";
}

const unfinished = ({ counts }: BuildProgress): number => counts.queued + counts.building;

/** Each part (one for each `--toolchain`) must pass by itself, so a toolchain that built nothing does not pass. */
function verdictOf(parts: readonly BuildProgress[], failOn: Status): WaitVerdict {
  const reason = parts.map(describeCounts).join("; ");
  const any = (test: (part: BuildProgress) => boolean): boolean => parts.some(test);
  if (any(({ counts }) => STATUSES.some((status) => counts[status] > 0 && isAtLeast(status, failOn)))) {
    return { outcome: "failed", reason };
  }
  if (any((part) => unfinished(part) > 0)) return { outcome: "undecided", reason: `timed out with ${reason}` };
  const isIncomplete = any(({ counts }) => counts.canceled > 0 || STATUSES.every((status) => counts[status] === 0));
  return { outcome: isIncomplete ? "undecided" : "passed", reason };
}

/** Polls until all builds end or time is up. After a first answer, errors are retried, as the server may restart. */
export async function waitForVerdict(sources: readonly ProgressSource[], options: WaitOptions): Promise<WaitVerdict> {
  const deadline = Date.now() + (options.timeout ?? Number.POSITIVE_INFINITY);
  let parts: BuildProgress[] | undefined;
  let told: readonly string[] = [];
  const longestPause = options.follower ? FOLLOWING_PAUSE_MILLISECONDS : LONGEST_PAUSE_MILLISECONDS;
  for (let pause = FIRST_PAUSE_MILLISECONDS; ; pause = Math.min(pause * 1.5, longestPause)) {
    let lines: string[];
    let isFinished = false;
    try {
      parts = await Promise.all(sources.map((source) => source()));
      await options.follower?.catchUp();
      const running = parts.filter((part) => unfinished(part) > 0);
      isFinished = running.length === 0;
      lines = [...running.map(describeCounts), ...parts.flatMap(({ notes }) => notes)];
    } catch (error) {
      if (error instanceof UserError) throw error;
      if (!parts) throw new UserError(messageOf(error));
      lines = [`${messageOf(error)}; trying again`];
    }
    for (const line of new Set(lines)) if (!told.includes(line)) options.tell(line);
    told = lines;
    if (isFinished || Date.now() >= deadline) return verdictOf(parts, options.failOn);
    await sleep(Math.min(pause, deadline - Date.now()));
  }
}
