import { randomBytes } from "node:crypto";
import type { Kysely } from "kysely";
import type { Scope } from "../../config/options/limits.js";
import { sha256 } from "../../fsops/sha256.js";
import type { Database } from "../../platform/db/database.js";
import { type Action, auditEntry, operator } from "../audit/entry.js";
import { insertAuditEntry } from "../audit/table.js";

/** Every token starts with this, so that secret scanners and log filters can recognize it. */
const PREFIX = "brep_";
const ID_LENGTH = 12;

type TokenRow = { sha256: string; name: string; scopes: string; created: number; expires: number | null };
type TokenTables = { tokens: TokenRow };

export interface Token {
  /**
   * The first digits of the token's hash. Names are not unique, so a new token can be issued before the old is revoked.
   */
  readonly id: string;
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly created: Date;
  readonly expires: Date | undefined;
}

const tokenOf = ({ sha256: hash, name, scopes, created, expires }: TokenRow): Token => ({
  id: hash.slice(0, ID_LENGTH),
  name,
  scopes: scopes.split(" ") as Scope[],
  created: new Date(created),
  expires: expires === null ? undefined : new Date(expires),
});

function record(transaction: Database, action: Action, { id, name, scopes, expires }: Token): Promise<void> {
  const details = { id, scopes: scopes.join(","), expires: expires?.toISOString() };
  return insertAuditEntry(transaction, auditEntry(operator(), action, name, details));
}

export class Tokens {
  private readonly db: Kysely<TokenTables>;

  constructor(private readonly database: Database) {
    this.db = database.withTables<TokenTables>();
  }

  /** Creates a token and resolves to its secret. Only a hash is stored, so the secret cannot be shown again. */
  async create(name: string, scopes: readonly Scope[], expires: Date | undefined): Promise<string> {
    const secret = PREFIX + randomBytes(32).toString("hex");
    // A fast hash is enough, because a token is 256 random bits and cannot be guessed as a password can.
    const hash = sha256(secret);
    const row = {
      sha256: hash,
      name,
      scopes: scopes.join(" "),
      created: Date.now(),
      expires: expires?.getTime() ?? null,
    };
    await this.database.transaction().execute(async (transaction) => {
      await transaction.withTables<TokenTables>().insertInto("tokens").values(row).execute();
      await record(transaction, "token-create", tokenOf(row));
    });
    return secret;
  }

  async find(secret: string): Promise<Token | undefined> {
    const row = await this.db.selectFrom("tokens").selectAll().where("sha256", "=", sha256(secret)).executeTakeFirst();
    return row && tokenOf(row);
  }

  async list(): Promise<Token[]> {
    return (await this.db.selectFrom("tokens").selectAll().orderBy("name").orderBy("created").execute()).map(tokenOf);
  }

  /** Revokes the token with this id, or all tokens with this name, and resolves to the revoked tokens. */
  async revoke(nameOrId: string): Promise<Token[]> {
    const tokens = (await this.list()).filter(({ id, name }) => nameOrId === id || nameOrId === name);
    await this.database.transaction().execute(async (transaction) => {
      for (const token of tokens) {
        const deletion = transaction
          .withTables<TokenTables>()
          .deleteFrom("tokens")
          .where("sha256", "like", `${token.id}%`);
        // Another command may have revoked it meanwhile, and has then recorded that.
        if ((await deletion.returning("sha256").execute()).length > 0) await record(transaction, "token-revoke", token);
      }
    });
    return tokens;
  }
}
