import os from "node:os";
import path from "node:path";
import { type Config, loadConfig } from "../config/config.js";
import type { Database } from "../platform/db/database.js";
import { Log } from "../platform/log/log.js";
import { stderrSink } from "../platform/log/sinks.js";
import { Access } from "./auth/access.js";
import { Tokens } from "./auth/tokens.js";
import { Mailer } from "./mail/mailer.js";
import { onFirstUse } from "./on-first-use.js";

/** The configuration, log, database, mail and tokens that all features share. A server or a command has one site. */
export class Site implements AsyncDisposable {
  readonly mail: Mailer;
  readonly access: Access;
  /** A server sets this before it opens the database, because it must answer other requests during a slow query. */
  readsInThread = false;
  private readonly closers: (() => unknown)[] = [];

  constructor(
    readonly config: Config,
    readonly log: Log = new Log(stderrSink(config["log-format"], config.verbosity)),
  ) {
    const route = { from: config.email ?? `brep@${os.hostname()}`, smtpUrl: config["smtp-url"] };
    this.mail = new Mailer(path.join(config["state-dir"], "mail"), route, log);
    this.onClose(() => this.mail.stop());
    this.access = new Access(config["require-token"], async () => new Tokens(await this.database()));
  }

  /** Opens the database on first use, so that a site without tokens and builds never needs one. */
  readonly database: () => Promise<Database> = onFirstUse(async () => {
    const { "state-dir": stateDirectory, "database-url": url } = this.config;
    // The database libraries take a fifth of a second and 25 MB, which a site without a database is spared.
    const { openBrepDatabase } = await import("./database.js");
    const database = await openBrepDatabase({ stateDirectory, url, readsInThread: this.readsInThread });
    this.onClose(() => database.destroy());
    return database;
  });

  /** Registers something to stop or release with the site. What was registered last is closed first. */
  onClose(close: () => unknown): void {
    this.closers.push(close);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (let close = this.closers.pop(); close; close = this.closers.pop()) await close();
  }
}

export const openSite = (configFile: string): Site => new Site(loadConfig(configFile));
