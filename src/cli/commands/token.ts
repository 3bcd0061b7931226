import { type Command, InvalidArgumentError, Option } from "commander";
import { SCOPES, type Scope } from "../../config/options/limits.js";
import { isoTime } from "../../manifest/time.js";
import { UserError } from "../../platform/errors/user-error.js";
import { Tokens } from "../../site/auth/tokens.js";
import { openSite } from "../../site/site.js";
import { printColumns } from "../columns.js";
import { configOption } from "../config-option.js";
import { parseDuration } from "../duration.js";

function parseName(text: string): string {
  if (/^\w[\w.@+-]{0,63}$/.test(text)) return text;
  throw new InvalidArgumentError(
    "A name has up to 64 letters, digits and . @ + - _, and starts with a letter or digit.",
  );
}

function addScopes(text: string, earlier: Scope[] = []): Scope[] {
  const scopes = text.split(",").map((word) => {
    const scope = SCOPES.find((known) => known === word.trim());
    if (!scope) throw new InvalidArgumentError(`The scopes are ${SCOPES.join(", ")}.`);
    return scope;
  });
  return [...new Set([...earlier, ...scopes])];
}

const parseLifetime = (text: string): number => (text === "never" ? Number.POSITIVE_INFINITY : parseDuration(text));

async function create(name: string, options: { config: string; scope: Scope[]; expires: number }): Promise<void> {
  await using site = openSite(options.config);
  const expires = Number.isFinite(options.expires) ? new Date(Date.now() + options.expires) : undefined;
  console.log(await new Tokens(await site.database()).create(name, options.scope, expires));
  console.error(`The token is shown only once. It ${expires ? `expires at ${isoTime(expires)}` : "never expires"}.`);
  if (site.config["require-token"].length === 0) console.error("Nothing asks for it until you set require-token.");
}

async function list(options: { config: string }): Promise<void> {
  await using site = openSite(options.config);
  const rows = (await new Tokens(await site.database()).list()).map(({ id, name, scopes, created, expires }) => {
    const expiry = expires ? `${isoTime(expires)}${expires <= new Date() ? " (expired)" : ""}` : "never";
    return [id, name, scopes.join(","), isoTime(created), expiry];
  });
  printColumns([["ID", "NAME", "SCOPES", "CREATED", "EXPIRES"], ...rows]);
}

async function revoke(nameOrId: string, options: { config: string }): Promise<void> {
  await using site = openSite(options.config);
  const revoked = await new Tokens(await site.database()).revoke(nameOrId);
  if (revoked.length === 0) throw new UserError("no token has that name or id; see 'brep token list'");
  for (const { id, name } of revoked) console.log(`revoked ${id} (${name})`);
}

export function register(program: Command): void {
  const token = program.command("token").description("create, list and revoke access tokens");
  token
    .command("create")
    .description("print a new token")
    .argument("<name>", "who holds it; goes into request manifests as token-name", parseName)
    .requiredOption("--scope <scopes>", `what it allows, with commas or repeated: ${SCOPES.join(", ")}`, addScopes)
    .addOption(
      new Option("--expires <duration>", "such as 30d, or never")
        .argParser(parseLifetime)
        .default(parseDuration("1y"), "1y"),
    )
    .addOption(configOption())
    .action(create);
  token.command("list").description("list the tokens, without their secrets").addOption(configOption()).action(list);
  token
    .command("revoke")
    .description("revoke one token by its id, or all of a name")
    .argument("<name-or-id>")
    .addOption(configOption())
    .action(revoke);
}
