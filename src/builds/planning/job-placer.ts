import { createHash } from "node:crypto";
import { chunksOf } from "../../platform/db/chunks.js";
import type { TargetConfig } from "../buildtab.js";
import type { AuxiliarySpec } from "../package-spec.js";
import type { BuildDatabase } from "../tables.js";

/** What an agent must offer, beside a machine, to take a lane's jobs. */
export interface AgentRequirements {
  readonly isInteractive: boolean;
  /** The fingerprints of the custom bots that may take them. Null: the operator's agents. */
  readonly bots: readonly string[] | null;
  readonly auxiliaries: readonly AuxiliarySpec[];
}

export const parseRequirements = (json: string): AgentRequirements => JSON.parse(json);

/** Gives a tenant's new jobs their lanes and positions. The caller holds the planning lock from `open` to `close`. */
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

    const digest = createHash("sha256").update(key).digest("hex");
    const lane = { digest, target, target_config: name, section, needs: JSON.stringify(needs), last_position: 0 };
    const { id } =
      (await this.transaction.selectFrom("build_lanes").select("id").where("digest", "=", digest).executeTakeFirst()) ??
      (await this.transaction.insertInto("build_lanes").values(lane).returning("id").executeTakeFirstOrThrow());
    this.ids.set(key, id);
    return id;
  }

  /** A position behind every job so far. */
  append(laneId: number): number {
    this.lastPositions.set(laneId, ++this.position);
    return this.position;
  }

  /** Tells the queues that there is more. */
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
      await transaction
        .updateTable("build_lanes")
        .set({ last_position: this.position })
        .where(
          "id",
          "in",
          chunk.map(([laneId]) => laneId),
        )
        .execute();
    }
  }
}
