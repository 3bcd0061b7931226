import { v4 as uuid } from "uuid";
import type { Manifest } from "../manifest/manifest.js";
import { present } from "../manifest/manifest.js";
import { isoTime } from "../manifest/time.js";
import type { RequestCaller } from "./handler.js";
import type { Inbox } from "./inbox.js";
import type { Result } from "./result.js";

/** A third-party service on whose behalf the server itself starts a CI request. HTTP clients cannot set this. */
interface CiService {
  readonly id?: string;
  readonly type: string;
  readonly data?: string;
  /** With `load`, the request fills in a CI task that the service created earlier, and uses that task's id. */
  readonly action: "start" | "load";
}

/** A CI request whose parameters have been validated and normalized. */
interface CiRequest {
  readonly id?: string;
  readonly repository: string;
  readonly packages?: readonly string[];
  readonly interactive?: string | undefined;
  readonly simulate?: string | undefined;
  readonly overrides?: Manifest | undefined;
  /** The `client-ip` and `user-agent` values. */
  readonly client?: Manifest;
  readonly service?: CiService;
  /** The client's custom parameters, which go last in the request manifest. */
  readonly custom?: Manifest;
}

/**
 * Carries out the manual's steps 4 to 8 for a CI request: gives it an id, saves its manifests in a new directory, runs
 * the handler and sends the email.
 */
export async function queueCiRequest(inbox: Inbox, ci: CiRequest, caller: RequestCaller): Promise<Result> {
  const { id = uuid(), repository, packages = [], interactive, simulate, overrides, service } = ci;
  caller.log.reference = id;
  const request: Manifest = [
    ...present({ id, repository }),
    ...packages.map((each) => ["package", each] as const),
    ...present({ interactive, simulate, timestamp: isoTime(Date.now()) }),
    ...(ci.client ?? []),
    ...present({
      "service-id": service?.id,
      "service-type": service?.type,
      "service-data": service?.data,
      "service-action": service?.action,
    }),
    ...(ci.custom ?? []),
  ];
  await using staged = inbox.stage();
  const result = await inbox.accept(staged, id, { request, overrides }, caller);
  if (!result) throw new Error(`the CI request ${id} exists already`);
  return result;
}
