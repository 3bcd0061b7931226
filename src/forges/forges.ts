import { randomBytes } from "node:crypto";
import type { TenantSettings } from "../builds/planning/planner.js";
import type { Config } from "../config/config.js";
import { AllowList } from "../platform/net/allow-list.js";
import type { ExtraAccess } from "../sources/ci-fetcher.js";
import type { Forge, ForgeCall } from "./forge.js";
import { parseRun, type Run, serviceOf } from "./run.js";
import type { ForgeDatabase } from "./tables.js";

/** Agents fetch a forge's private repositories below this path, followed by the repository's path on the forge. */
export const RELAY_PATH = "-/git/";

const CALL_TIMEOUT_MILLISECONDS = 120_000;

/** Limits the time of one call to an adapter. */
export async function limited<T>({ log, signal }: ForgeCall, work: (call: ForgeCall) => Promise<T>): Promise<T> {
  const expiry = new AbortController();
  const timer = setTimeout(
    () => expiry.abort(new Error("the forge did not answer in time")),
    CALL_TIMEOUT_MILLISECONDS,
  );
  try {
    return await work({ log, signal: AbortSignal.any([signal, expiry.signal]) });
  } finally {
    clearTimeout(timer);
  }
}

/** What the CI handler needs to load a run's request, beside the request itself. */
interface LoadTask extends Pick<TenantSettings, "isUntrusted" | "relay"> {
  readonly access: ExtraAccess;
}

/** A site's forges, and what the rest of the site may ask about their runs. */
export class Forges {
  constructor(
    readonly database: ForgeDatabase,
    readonly adapters: ReadonlyMap<string, Forge>,
    readonly config: Config,
  ) {}

  adapterOf({ forge }: { readonly forge: string }): Forge {
    const adapter = this.adapters.get(forge);
    if (!adapter) throw new Error(`the forge ${forge} is not configured`);
    return adapter;
  }

  async runOf(tenant: string): Promise<Run | undefined> {
    const runs = this.database.selectFrom("forge_runs").selectAll().where("tenant", "=", tenant);
    const row = await runs.where("forge", "in", [...this.adapters.keys()]).executeTakeFirst();
    return row && parseRun(row);
  }

  /**
   * Works out what a run may read. The forge's credentials may be good for many repositories, and a commit can name any
   * of them as a submodule, so they are used only for the run's own and for those that the operator shares.
   */
  async accessOf(run: Run, call: ForgeCall): Promise<ExtraAccess> {
    const { repository } = run.event;
    if (!run.source?.isPrivate) return { allowed: [repository.url] };
    const allowed = [repository.url, ...(run.source.isUntrusted ? [] : this.config["ci-forge-share"])];
    const [readable, { origin }] = [new AllowList(allowed), new URL(repository.url)];
    const { user, password } = await limited(call, (each) => this.adapterOf(run).credentials(repository, each));
    const login = `${encodeURIComponent(user)}:${encodeURIComponent(password)}`;
    return { allowed, loginFor: (url) => (url.startsWith(`${origin}/`) && !readable.refusal(url) ? login : undefined) };
  }

  /** Resolves to `undefined` unless a run of that service is waiting for the CI request `id`. */
  async taskOf(id: string, service: TenantSettings["service"], call: ForgeCall): Promise<LoadTask | undefined> {
    const run = await this.runOf(id);
    if (run?.phase !== "loading" || !run.source) return undefined;
    if (serviceOf(run).type !== service?.type || serviceOf(run).id !== service.id) return undefined;
    // The path is the same for all runs of a repository, because agents' caches go by it.
    const path = RELAY_PATH + run.forge + new URL(run.event.repository.url).pathname;
    const relay = run.source.isPrivate ? { path, pass: `${id}:${randomBytes(24).toString("hex")}` } : undefined;
    return { access: await this.accessOf(run, call), isUntrusted: run.source.isUntrusted, relay };
  }

  /** Says why a run's tenant does not exist. Resolves to `undefined` if the id is no such run's. */
  async whyNoTenant(id: string): Promise<string | undefined> {
    const run = await this.runOf(id);
    if (run?.phase === "loading") return "the commit is still being read; reload this page in a moment";
    return run?.phase === "failed" || run?.phase === "canceled" ? `nothing was built: ${run.reason}` : undefined;
  }
}
