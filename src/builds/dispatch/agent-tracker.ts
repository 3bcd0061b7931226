import type { Log } from "../../platform/log/log.js";
import type { BuildDatabase } from "../tables.js";
import type { CheckedTaskRequest } from "./capabilities.js";
import { SEEN_PRECISION_MILLISECONDS } from "./queues.js";

/** Anyone may ask for work under any name, so the number of agents and machines that are stored is limited. */
const MAX_AGENTS = 1000;
const MAX_MACHINES = 100;

/** Records which agents ask for work, so that a page can say why nothing is being built. */
export class AgentTracker {
  private readonly lastRecorded = new Map<string, { readonly at: number; readonly machines: string }>();

  constructor(private readonly database: BuildDatabase) {}

  async record({ request, toolchain, isCustom, fingerprint }: CheckedTaskRequest, log: Log): Promise<void> {
    const now = Date.now();
    const key = `${toolchain}/${isCustom}/${request.agent}`;
    const machines = JSON.stringify(request.machines.slice(0, MAX_MACHINES).map(({ name }) => name));
    const last = this.lastRecorded.get(key);
    if (last?.machines === machines && last.at > now - SEEN_PRECISION_MILLISECONDS) return;
    if (this.lastRecorded.size >= MAX_AGENTS) this.lastRecorded.clear();
    this.lastRecorded.set(key, { at: now, machines });
    if (isCustom && last === undefined) {
      const consequence = "it gets only packages whose build-bot names that key";
      log.warning(`the key ${fingerprint} of agent ${request.agent} is not in build-bot-agent-keys; ${consequence}`);
    }

    const seen = { machines, is_custom: Number(isCustom), seen_at: now };
    await this.database
      .insertInto("build_agents")
      .values({ name: request.agent, toolchain, ...seen })
      .onConflict((conflict) => conflict.columns(["name", "toolchain"]).doUpdateSet(seen))
      .execute();
    if (last !== undefined) return;
    const oldestKept = this.database.selectFrom("build_agents").select("seen_at").orderBy("seen_at", "desc");
    await this.database
      .deleteFrom("build_agents")
      .where("seen_at", "<", oldestKept.limit(1).offset(MAX_AGENTS))
      .execute();
  }
}
