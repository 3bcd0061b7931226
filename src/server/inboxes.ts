import type { BuiltinParts } from "../builtin/builtin.js";
import { BUILTINS } from "../builtin/registry.js";
import { asHandler } from "../builtin/run.js";
import { BUILTIN_PREFIX } from "../config/value-types.js";
import type { Handler } from "../intake/handler.js";
import { HandlerLimiter } from "../intake/handler-limiter.js";
import { Inbox } from "../intake/inbox.js";
import { notifyByMail } from "../intake/notify.js";
import type { InboxPlan } from "../intake/plans.js";
import { programHandler } from "../intake/program-handler.js";
import { UserError } from "../platform/errors/user-error.js";
import { Launcher } from "../platform/process/launcher.js";
import type { Site } from "../site/site.js";

export function openLauncher(site: Site): Launcher {
  const launcher = new Launcher();
  site.onClose(() => launcher.close());
  return launcher;
}

export async function createHandler(
  parts: BuiltinParts,
  launcher: Launcher,
  plan: InboxPlan,
): Promise<Handler | undefined> {
  const { handler: program, handlerArguments: args, handlerTimeout: timeoutSeconds } = plan;
  if (program === undefined) return undefined;
  if (program.startsWith(BUILTIN_PREFIX)) {
    const builtin = await BUILTINS.get(program.slice(BUILTIN_PREFIX.length))?.load();
    if (!builtin) throw new UserError(`there is no handler ${program}`);
    return asHandler(builtin.create(args, parts), timeoutSeconds);
  }
  const outputLimit = parts.site.config["handler-max-output"];
  return programHandler(launcher, { program, args, timeoutSeconds, outputLimit });
}

/** Makes an inbox without touching any file. The caller must close it before the parts that its handler uses. */
export function createInbox(site: Site, plan: InboxPlan, handler?: Handler): Inbox {
  const { kind, dataDirectory, tempDirectory, email } = plan;
  return new Inbox({
    kind,
    dataDirectory,
    tempDirectory,
    handler,
    limiter: new HandlerLimiter(site.config["handler-max-running"], site.config["handler-max-waiting"]),
    notify: email === undefined ? undefined : notifyByMail(site.mail, email, kind),
    log: site.log,
  });
}
