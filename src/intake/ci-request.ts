import { v4 as uuid } from "uuid";
import type { Manifest } from "../manifest/manifest.js";
import { present } from "../manifest/manifest.js";
import { isoTime } from "../manifest/time.js";
import type { RequestCaller } from "./handler.js";
import type { Inbox } from "./inbox.js";
import type { Result } from "./result.js";

/** A third-party service that started a CI request from inside the server. No client can claim to be one. */
interface CiService {
  readonly id?: string;
  readonly type: string;
  readonly data?: string;
  /** `load` completes a task that the service created earlier, and whose id the request then takes. */
  readonly action: "start" | "load";
}

/** Checked and normalized. */
interface CiRequest {
  readonly id?: string;
  readonly repository: string;
  readonly packages?: readonly string[];
  readonly interactive?: string | undefined;
  readonly simulate?: string | undefined;
  readonly overrides?: Manifest | undefined;
  /** `client-ip` and `user-agent`. */
  readonly client?: Manifest;
  readonly service?: CiService;
  /** What follows the values that the manual orders. */
  readonly custom?: Manifest;
}

/** Steps 4 to 8 of a CI request: its id, directory and manifests, then the handler and the mail. */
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
