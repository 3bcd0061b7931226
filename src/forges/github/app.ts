import { SignJWT } from "jose";
import { GiveUp } from "../forge.js";
import { type Api, type Authorizer, connect, hasStatus } from "./api.js";
import { RateLimit } from "./rate-limit.js";
import type { RepositoryData } from "./repository.js";
import type { AppSettings } from "./settings.js";

/** A token is dated back by this many seconds, in case our clock is ahead of GitHub's. */
const CLOCK_DRIFT = 60;
const LONGEST_VALIDITY = 600;
/** An installation's token lasts an hour. Using it for half of that leaves time for a long fetch. */
const TOKEN_USE = 30 * 60_000;

/** A client that can reach one repository. Spread `at` into the parameters of each call. */
export interface RepositoryClient {
  readonly api: Api;
  readonly at: { readonly owner: string; readonly repo: string };
  readonly rateLimit: RateLimit;
}

/** One GitHub App, with the tokens and rate limits of its installations. Tokens are kept only in memory. */
export class App {
  private readonly tokens = new Map<string, { readonly token: string; readonly usableUntil: number }>();
  private readonly rateLimits = new Map<number, RateLimit>();

  constructor(
    readonly settings: AppSettings,
    private readonly apiUrl: string,
    private readonly jwtSeconds: number,
  ) {}

  /** A client that acts as the App itself. */
  api(signal?: AbortSignal): Api {
    return connect(this.apiUrl, async (send) => send(await this.signToken()), signal);
  }

  client(repository: RepositoryData, signal: AbortSignal): RepositoryClient {
    const rateLimit = this.rateLimits.get(repository.installationId) ?? new RateLimit();
    this.rateLimits.set(repository.installationId, rateLimit);
    const authorize: Authorizer = (send) =>
      rateLimit.respect(async () => {
        try {
          return await send(await this.token(repository, "api", signal));
        } catch (error) {
          // The token may be revoked, or older than a change to the App's permissions.
          if (hasStatus(error, 401, 403)) this.tokens.clear();
          throw error;
        }
      });
    const at = { owner: repository.owner, repo: repository.name };
    return { api: connect(this.apiUrl, authorize, signal), at, rateLimit };
  }

  /** A token for one repository. The one for `git` can do nothing but read its contents. */
  async token(repository: RepositoryData, use: "api" | "git", signal: AbortSignal): Promise<string> {
    for (const [key, { usableUntil }] of this.tokens) if (usableUntil < Date.now()) this.tokens.delete(key);
    const key = `${repository.installationId} ${repository.number} ${use}`;
    const known = this.tokens.get(key);
    if (known) return known.token;
    try {
      const { data } = await this.api(signal)("POST /app/installations/{installation_id}/access_tokens", {
        installation_id: repository.installationId,
        repository_ids: [repository.number],
        ...(use === "git" && { permissions: { contents: "read" } }),
      });
      this.tokens.set(key, { token: data.token, usableUntil: Date.now() + TOKEN_USE });
      return data.token;
    } catch (error) {
      if (!hasStatus(error, 404, 422)) throw error;
      throw new GiveUp(
        `App ${this.settings.id} has no access to ${repository.owner}/${repository.name}: ${error.message}`,
      );
    }
  }

  private signToken(): Promise<string> {
    const now = Math.floor(Date.now() / 1000);
    return new SignJWT()
      .setProtectedHeader({ alg: "RS256", typ: "JWT" })
      .setIssuer(this.settings.id)
      .setIssuedAt(now - CLOCK_DRIFT)
      .setExpirationTime(now + Math.min(this.jwtSeconds, LONGEST_VALIDITY - CLOCK_DRIFT))
      .sign(this.settings.key);
  }
}
