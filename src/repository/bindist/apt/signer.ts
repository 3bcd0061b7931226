import { randomUUID } from "node:crypto";
import { link, readFile, rm } from "node:fs/promises";
import path from "node:path";
import { createFlushedFile, flushPath, makeDirectory } from "../../../fsops/durable.js";
import { hasCode, unlessMissing } from "../../../fsops/system-error.js";
import { messageOf } from "../../../platform/errors/message.js";
import type { Log } from "../../../platform/log/log.js";
import { Thread } from "../../../platform/process/thread.js";
import type { OpenPgpRequest } from "./openpgp-main.js";

/** The directory of the private keys, in the state directory. */
export const APT_KEYS_DIRECTORY = "apt-keys";

/**
 * CI requests have a key of their own. With one key, whoever can intercept a client's connection could pass off their
 * own request's signed index as that of the published packages.
 */
const PUBLISHED = { file: "published.asc", name: "brep: published packages" };
const REQUESTS = { file: "ci.asc", name: "brep: CI requests" };

const IDLE_MILLISECONDS = 30_000;
/** A key must be older than its signatures, which `releaseDate` puts in the past. */
const BACKDATE_MILLISECONDS = 24 * 3600 * 1000;

/** Signs the release files of apt repositories, with keys that it creates on first use. */
export class Signer {
  private readonly thread = new Thread<OpenPgpRequest, string>(new URL("openpgp-main.js", import.meta.url));
  private idleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly stateDirectory: string,
    private readonly log: Log,
  ) {}

  publicKey(tenant: string): Promise<string> {
    return this.withKey(tenant, (key) => ({ action: "public", key }));
  }

  sign(tenant: string, text: string, date: Date): Promise<string> {
    return this.withKey(tenant, (key) => ({ action: "sign", key, text, date }));
  }

  /** The file is read each time, so that all servers follow at once when the operator restores or removes it. */
  private async withKey(tenant: string, requestOf: (key: string) => OpenPgpRequest): Promise<string> {
    const kind = tenant === "" ? PUBLISHED : REQUESTS;
    const file = path.join(this.stateDirectory, APT_KEYS_DIRECTORY, kind.file);
    const key = (await unlessMissing(readFile(file, "utf8"))) ?? (await this.create(file, kind.name));
    return this.ask(requestOf(key)).catch((error) => {
      throw new Error(`unable to use the apt signing key ${file}: ${messageOf(error)}`);
    });
  }

  private async create(file: string, name: string): Promise<string> {
    const key = await this.ask({ action: "generate", name, date: new Date(Date.now() - BACKDATE_MILLISECONDS) });
    const directory = path.dirname(file);
    const draft = path.join(directory, `.draft-${randomUUID()}`);
    await makeDirectory(directory, 0o700);
    try {
      await createFlushedFile(draft, key, 0o600);
      // Unlike a rename, a link cannot replace the key of a server that was faster.
      await link(draft, file);
      this.log.info(`created the apt signing key ${file}`);
    } catch (error) {
      if (!hasCode(error, "EEXIST")) throw error;
    } finally {
      await rm(draft, { force: true });
    }
    await flushPath(directory);
    return readFile(file, "utf8");
  }

  private ask(request: OpenPgpRequest): Promise<string> {
    clearTimeout(this.idleTimer);
    this.idleTimer = setTimeout(() => this.thread.stop(), IDLE_MILLISECONDS).unref();
    return this.thread.ask(request);
  }
}
