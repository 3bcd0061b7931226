import { TryLater } from "../forge.js";
import { hasStatus, type ReplyHeaders } from "./api.js";

const HOUR = 3600_000;
/** GitHub asks for a pause of a minute if it names no time. */
const DEFAULT_PAUSE = 60_000;

/** What GitHub has said about the rate limit of one installation. Enterprise Server may have none. */
export class RateLimit {
  private window: { readonly limit: number; readonly remaining: number; readonly endsAt: number } | undefined;
  private pausedUntil = 0;

  /** Makes a call, or throws `TryLater` if GitHub has asked for a pause or does so now. */
  async respect<Reply extends { headers: ReplyHeaders }>(call: () => Promise<Reply>): Promise<Reply> {
    if (Date.now() < this.pausedUntil) throw this.pause();
    try {
      const reply = await call();
      this.note(reply.headers);
      return reply;
    } catch (error) {
      if (!hasStatus(error, 403, 429)) throw error;
      const retryAfter = Number(error.headers["retry-after"]) * 1000;
      this.note(error.headers);
      if (retryAfter > 0) this.pauseUntil(Date.now() + retryAfter);
      else if (Date.now() >= this.pausedUntil) {
        if (error.status === 403 && !/rate limit/i.test(error.message)) throw error;
        this.pauseUntil(Date.now() + DEFAULT_PAUSE);
      }
      throw this.pause();
    }
  }

  /**
   * How many calls one commit may use, or `undefined` if there is no limit. A tenth of the limit is kept for
   * verdicts, and the rest is shared among the commits that are expected before the limit is renewed.
   */
  budget(commitsPerHour: number): number | undefined {
    if (!this.window) return undefined;
    const { limit, remaining, endsAt } = this.window;
    const commits = Math.max(1, Math.round(commitsPerHour * Math.min(1, (endsAt - Date.now()) / HOUR)));
    return Math.max(0, Math.floor((remaining - limit / 10) / commits));
  }

  private note(headers: ReplyHeaders): void {
    const read = (name: string): number => Number(headers[`x-ratelimit-${name}`]);
    const window = { limit: read("limit"), remaining: read("remaining"), endsAt: read("reset") * 1000 };
    if (!Object.values(window).every(Number.isFinite)) return;
    this.window = window;
    if (window.remaining === 0) this.pauseUntil(window.endsAt);
  }

  /** No limit lasts over an hour, so a later time comes from a wrong clock. */
  private pauseUntil(time: number): void {
    this.pausedUntil = Math.max(this.pausedUntil, Math.min(time, Date.now() + HOUR));
  }

  private pause(): TryLater {
    return new TryLater("GitHub's rate limit is used up", this.pausedUntil);
  }
}
