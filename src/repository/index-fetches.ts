import { EventEmitter, once } from "node:events";
import { PACKAGES, REPOSITORIES } from "./store/layout.js";

/** How long a client may take to send its next request, and the longest that a change waits for clients. */
const PATIENCE_MILLISECONDS = 3000;
/** A change waits only this long for a client that has read just the signature, as most such fetches end there. */
const BRIEF_PATIENCE_MILLISECONDS = 250;
const MAX_CLIENTS = 10_000;

/** The unfinished fetches of one client, which may be several bpkg processes behind one address. */
interface Client {
  readonly generation: string;
  deadline: number;
  /** How many fetches have read each file last, and will ask for another. */
  readonly after: { repositories: number; packages: number; signature: number };
  sending: number;
}

/** One request for an index file. Dispose of it once the reply is sent. */
interface IndexRequest extends Disposable {
  /** The generation to answer from. */
  readonly generation: string;
}

function advance({ after }: Client, file: string, isSigned: boolean): void {
  if (file === REPOSITORIES) after.repositories++;
  else if (file !== PACKAGES) {
    if (after.packages > 0) after.packages--;
    else after.signature++;
  } else if (after.repositories > 0) {
    after.repositories--;
    if (isSigned) after.packages++;
  } else if (after.signature > 0) after.signature--;
}

const isFetching = ({ after, sending, deadline }: Client): boolean =>
  sending + after.repositories + after.packages + after.signature > 0 && performance.now() < deadline;

function waitedForUntil({ after, sending, deadline }: Client): number {
  const mayBeDone = sending + after.repositories + after.packages === 0;
  return mayBeDone ? deadline - PATIENCE_MILLISECONDS + BRIEF_PATIENCE_MILLISECONDS : deadline;
}

/**
 * Lets a `bpkg fetch` that is under way finish with the index generation that it began with.
 *
 * bpkg asks for the repositories file, the packages file and, if the repository is signed, the signature. With its
 * fetch cache, 0.18 asks for the signature first, and for the packages file only if that has changed. Each request is a
 * new connection, so a request that continues a fetch looks like one that starts another from the same address. That is
 * why an old generation is served only until the change that replaced it is acknowledged, and the acknowledgement waits.
 * The exception is the packages file after a signature, since no fetch starts with that file.
 */
export class IndexFetches {
  /** Ordered by last request, the oldest first. */
  private readonly clients = new Map<string, Client>();
  private readonly events = new EventEmitter();
  private replaced: { readonly generation: string; readonly deadline: number } | undefined;

  /** Records a request for an index file. `name` identifies the client and the section. */
  begin(name: string, file: string, current: string, isSigned: boolean): IndexRequest {
    const known = this.clients.get(name);
    const { replaced } = this;
    const oldest = replaced && performance.now() < replaced.deadline ? replaced.generation : current;
    const isContinued = ({ generation, after }: Client): boolean =>
      [current, oldest].includes(generation) || (file === PACKAGES && after.signature > 0);
    const client =
      known && isFetching(known) && isContinued(known)
        ? known
        : { generation: current, deadline: 0, after: { repositories: 0, packages: 0, signature: 0 }, sending: 0 };
    advance(client, file, isSigned);
    client.sending++;
    client.deadline = performance.now() + PATIENCE_MILLISECONDS;

    this.clients.delete(name);
    for (const [other, state] of this.clients) {
      if (isFetching(state) && this.clients.size < MAX_CLIENTS) break;
      this.clients.delete(other);
    }
    this.clients.set(name, client);

    const end = (): void => {
      client.sending--;
      client.deadline = performance.now() + PATIENCE_MILLISECONDS;
      this.events.emit("answered");
    };
    return { generation: client.generation, [Symbol.dispose]: end };
  }

  /**
   * Runs `switchOver`, which replaces `generation`, and then waits for the fetches of that generation. The caller holds
   * the repository's lock, so that no other change is acknowledged meanwhile.
   */
  async replace(generation: string, switchOver: () => Promise<void>): Promise<void> {
    const deadline = performance.now() + PATIENCE_MILLISECONDS;
    this.replaced = { generation, deadline };
    try {
      await switchOver();
      for (;;) {
        const fetching = [...this.clients.values()].filter(
          (each) => each.generation === generation && isFetching(each),
        );
        const left = Math.min(deadline, Math.max(...fetching.map(waitedForUntil))) - performance.now();
        if (left <= 0) return;
        // The time-out rejects this, and the next round then finds that no time is left.
        await once(this.events, "answered", { signal: AbortSignal.timeout(Math.ceil(left)) }).catch(() => undefined);
      }
    } finally {
      this.replaced = undefined;
    }
  }
}
