import type { Scope } from "../../config/options/limits.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Exchange } from "../../platform/http/exchange.js";
import type { Tokens } from "./tokens.js";

/** Reads the token from `Bearer TOKEN`, or from Basic credentials: their password, or their user if it is empty. */
function presentedSecret(authorization = ""): string | undefined {
  const [, scheme = "", credentials = ""] = /^(\w+) +(\S+)$/.exec(authorization) ?? [];
  if (scheme.toLowerCase() === "bearer") return credentials;
  if (scheme.toLowerCase() !== "basic") return undefined;
  const [user, ...password] = Buffer.from(credentials, "base64").toString().split(":");
  return password.join(":") || user || undefined;
}

/** Checks requests' tokens for the scopes that the `require-token` option lists. */
export class Access {
  constructor(
    private readonly required: readonly Scope[],
    private readonly tokens: () => Promise<Tokens>,
  ) {}

  needsToken(scope: Scope): boolean {
    return scope === "control" ? this.required.length > 0 : this.required.includes(scope);
  }

  /** Resolves to the token's name, or to `undefined` where the scope needs none. Refuses with 401 or 403. */
  async require({ request, response }: Exchange, scope: Scope): Promise<string | undefined> {
    if (!this.needsToken(scope)) return undefined;
    const unauthorized = (message: string): Refusal => {
      // Offering Basic makes a browser show its password dialog, so it is left out for a page's own script.
      const basic = request.xhr ? [] : ['Basic realm="brep", charset="UTF-8"'];
      response.setHeader("WWW-Authenticate", [...basic, 'Bearer realm="brep"']);
      return new Refusal(401, message);
    };

    const secret = presentedSecret(request.headers.authorization);
    if (secret === undefined) {
      throw unauthorized(`a token with the ${scope} scope is required; send it as a Bearer token or a Basic password`);
    }
    const token = await (await this.tokens()).find(secret);
    if (!token) throw unauthorized("the token is unknown or revoked");
    if (token.expires && token.expires <= new Date()) throw unauthorized(`token ${token.name} has expired`);
    if (!token.scopes.includes(scope)) throw new Refusal(403, `token ${token.name} lacks the ${scope} scope`);
    return token.name;
  }
}
