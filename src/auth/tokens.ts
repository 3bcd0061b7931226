import { createHash, randomBytes } from "node:crypto";
import type { Kysely } from "kysely";
import type { Scope } from "../config/options/limits.js";
import type { Database } from "../db/database.js";

/** Lets logs and secret scanners recognize a token. */
const PREFIX = "brep_";
const ID_LENGTH = 12;

type TokenRow = { sha256: string; name: string; scopes: string; created: number; expires: number | null };
type Tables = { tokens: TokenRow };

export interface Token {
  /** The start of its hash. Several tokens may share a name, so that one can replace another without a gap. */
  readonly id: string;
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly created: Date;
  readonly expires: Date | undefined;
}

// A token is 256 random bits, so a slow hash would add nothing.
const hash = (secret: string): string => createHash("sha256").update(secret).digest("hex");

const tokenOf = ({ sha256, name, scopes, created, expires }: TokenRow): Token => ({
  id: sha256.slice(0, ID_LENGTH),
  name,
  scopes: scopes.split(" ") as Scope[],
  created: new Date(created),
  expires: expires === null ? undefined : new Date(expires),
});

export class Tokens {
  private readonly db: Kysely<Tables>;

  constructor(database: Database) {
    this.db = database.withTables<Tables>();
  }

  /** Resolves to the secret, which is stored nowhere. */
  async create(name: string, scopes: readonly Scope[], expires: Date | undefined): Promise<string> {
    const secret = PREFIX + randomBytes(32).toString("hex");
    const row = { sha256: hash(secret), name, scopes: scopes.join(" "), created: Date.now() };
    await this.db
      .insertInto("tokens")
      .values({ ...row, expires: expires?.getTime() ?? null })
      .execute();
    return secret;
  }

  async find(secret: string): Promise<Token | undefined> {
    const row = await this.db.selectFrom("tokens").selectAll().where("sha256", "=", hash(secret)).executeTakeFirst();
    return row && tokenOf(row);
  }

  async list(): Promise<Token[]> {
    return (await this.db.selectFrom("tokens").selectAll().orderBy("name").orderBy("created").execute()).map(tokenOf);
  }

  /** Revokes the token with this id, or all of this name. Resolves to them. */
  async revoke(nameOrId: string): Promise<Token[]> {
    const tokens = (await this.list()).filter(({ id, name }) => nameOrId === id || nameOrId === name);
    for (const { id } of tokens) await this.db.deleteFrom("tokens").where("sha256", "like", `${id}%`).execute();
    return tokens;
  }
}
