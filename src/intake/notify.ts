import { valueOf } from "../manifest/manifest.js";
import { serializeManifestList } from "../manifest/serialize.js";
import type { Log } from "../platform/log/log.js";
import { hideCredentials } from "../platform/net/credentials.js";
import type { Mailer } from "../site/mail/mailer.js";
import { CI, type RequestKind } from "./kind.js";
import { type Result, resultManifest } from "./result.js";
import type { RequestManifests } from "./stored.js";

/** Notifies the operator of a request and its result. It never rejects. */
export type Notify = (reference: string, manifests: RequestManifests, result: Result, log: Log) => Promise<void>;

export function notifyByMail(mailer: Mailer, recipients: string, kind: RequestKind): Notify {
  const to = recipients.split(/,(?=(?:[^"]*"[^"]*")*[^"]*$)/).flatMap((address) => address.trim() || []);
  return async (reference, { request, overrides }, result, log) => {
    if (valueOf(request, "simulate") !== undefined) return;
    const manifests = [request, ...(kind.name === CI.name ? [overrides ?? []] : []), resultManifest(result)];
    const text = manifests.map((manifest) => serializeManifestList([manifest], { longLines: true })).join("\n");
    await mailer.send({ to, subject: kind.subject(reference, request), text: hideCredentials(text) }, log);
  };
}
