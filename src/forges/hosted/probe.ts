import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { messageOf } from "../../platform/errors/message.js";
import { Denied } from "./api.js";
import type { HostedName } from "./settings.js";

/** Turns a failed call into a problem of the option that is most likely wrong. */
export function probeProblem(config: Config, name: HostedName, error: unknown): Problem {
  return error instanceof Denied
    ? config.problem(`ci-${name}-token-file`, `the forge refuses the token: ${error.message}`)
    : config.problem(`ci-${name}-url`, `cannot use the forge's API: ${messageOf(error)}`);
}
