import os from "node:os";
import path from "node:path";
import type { Config } from "../config/config.js";
import type { Database } from "../db/database.js";
import { Log } from "../log/log.js";
import { jsonSink, textSink } from "../log/sinks.js";
import { Mailer } from "../mail/mailer.js";

async function openSiteDatabase(site: Site): Promise<Database> {
  const { openBrepDatabase } = await import("./database.js");
  const database = await openBrepDatabase({
    stateDirectory: site.config["state-dir"],
    url: site.config["database-url"],
  });
  site.onClose(() => database.destroy());
  return database;
}

function openMailer(site: Site): Mailer {
  const { config, log } = site;
  const route = { from: config.email ?? `brep@${os.hostname()}`, smtpUrl: config["smtp-url"] };
  const mailer = new Mailer(path.join(config["state-dir"], "mail"), route, log);
  site.onClose(() => mailer.stop());
  return mailer;
}

/** One configuration and the parts opened for it, each on first use. A server or a command has one. */
export class Site implements AsyncDisposable {
  private readonly parts = new Map<unknown, unknown>();
  private readonly closers: (() => unknown)[] = [];

  constructor(
    readonly config: Config,
    readonly log: Log = new Log((config["log-format"] === "json" ? jsonSink : textSink)(process.stderr)),
  ) {}

  /** What `open` returned on its first call. If that failed, the next call tries again. */
  shared<T>(open: (site: Site) => T): T {
    if (!this.parts.has(open)) {
      const part = open(this);
      this.parts.set(open, part);
      if (part instanceof Promise) part.catch(() => this.parts.delete(open));
    }
    return this.parts.get(open) as T;
  }

  database(): Promise<Database> {
    return this.shared(openSiteDatabase);
  }

  mail(): Mailer {
    return this.shared(openMailer);
  }

  /** Parts close in the reverse order of this call. */
  onClose(close: () => unknown): void {
    this.closers.push(close);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (let close = this.closers.pop(); close; close = this.closers.pop()) await close();
  }
}
