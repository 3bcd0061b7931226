import { sha256 } from "../../fsops/sha256.js";
import { chunksOf } from "../../platform/db/chunks.js";
import type { TargetConfig } from "../buildtab.js";
import type { AuxiliarySpec } from "../package-spec.js";
import type { BuildDatabase } from "../tables.js";

/** What an agent needs, besides a matching machine, to build the jobs of a lane. */
export interface AgentRequirements {
  readonly isInteractive: boolean;
  /** The key fingerprints of the custom bots that may build the jobs, or null for the operator's own agents. */
  readonly bots: readonly string[] | null;
  readonly auxiliaries: readonly AuxiliarySpec[];
}

export const parseRequirements = (json: string): AgentRequirements => JSON.parse(json);

/** Gives a tenant's new jobs their lanes and positions. The caller must hold `PLANNING_LOCK` until after `close`. */
export class JobPlacer {
  private readonly ids = new Map<string, number>();
  private readonly lastPositions = new Map<number, number>();

  private constructor(
    private readonly transaction: BuildDatabase,
    private readonly tenant: string,
    private position: number,
  ) {}

  static async open(transaction: BuildDatabase, tenant: string): Promise<JobPlacer> {
    const highest = transaction.selectFrom("build_lanes").select(({ fn }) => fn.max("last_position").as("position"));
    return new JobPlacer(transaction, tenant, (await highest.executeTakeFirst())?.position ?? 0);
  }

  async laneFor({ target, name }: TargetConfig, section: string | null, needs: AgentRequirements): Promise<number> {
    const key = JSON.stringify([target, name, section, needs]);
    const known = this.ids.get(key);
    if (known !== undefined) return known;

    const digest = sha256(key);
    const lane = { digest, target, target_config: name, section, needs: JSON.stringify(needs), last_position: 0 };
    const { id } =
      (await this.transaction.selectFrom("build_lanes").select("id").where("digest", "=", digest).executeTakeFirst()) ??
      (await this.transaction.insertInto("build_lanes").values(lane).returning("id").executeTakeFirstOrThrow());
    this.ids.set(key, id);
    return id;
  }

  /** Reserves the next position, behind all existing jobs, for a job in this lane. */
  append(laneId: number): number {
    this.lastPositions.set(laneId, ++this.position);
    return this.position;
  }

  /** Stores the last position of each lane, from which the dispatcher sees that there are new jobs. */
  async close(): Promise<void> {
    const { transaction, tenant } = this;
    for (const chunk of chunksOf([...this.lastPositions])) {
      await transaction
        .insertInto("build_arrivals")
        .values(chunk.map(([lane_id, last_position]) => ({ tenant, lane_id, last_position })))
        .onConflict((conflict) =>
          conflict
            .columns(["tenant", "lane_id"])
            .doUpdateSet(({ ref }) => ({ last_position: ref("excluded.last_position") })),
        )
        .execute();
      const ids = chunk.map(([laneId]) => laneId);
      await transaction
        .updateTable("build_lanes")
        .set({ last_position: this.position })
        .where("id", "in", ids)
        .execute();
    }
  }
}
