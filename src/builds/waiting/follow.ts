import type { LogPiece } from "../../build2/protocol/live-log.js";
import { type BuildKey, formatBuildKey } from "../../build2/protocol/session.js";

/** A build that has started. */
export interface FollowedBuild extends BuildKey {
  /** Set if it has ended and no rebuild is due. `id` tells this result from the build's other ones. */
  readonly result?:
    | { readonly id: string; readonly status: string; readonly operations: readonly string[] }
    | undefined;
}

/** Reads builds' output, from the database or over HTTP. */
export interface OutputSource {
  builds(): Promise<readonly FollowedBuild[]>;
  /** Resolves to `undefined` if the build is not running. `id` changes if the task is handed out again. */
  live(
    build: BuildKey,
    after: number,
  ): Promise<{ readonly id: string; readonly pieces: readonly LogPiece[]; readonly hasMore: boolean } | undefined>;
  /** Yields the lines of a stored log, several at a time. */
  log(build: BuildKey, operation: string): AsyncIterable<readonly string[]>;
}

/** How far one attempt at a build has been printed. */
interface Progress {
  id?: string;
  position: number;
  /** The number and text of the last printed line of each operation. */
  readonly lines: Map<string, { readonly number: number; readonly text: string }>;
}

/** If the stored log does not line up with what was printed, this many lines before that place are printed. */
const CONTEXT_LINES = 100;
/** A build that writes without end must not keep the others from being printed. */
const MAX_READS_A_TURN = 20;

const labelOf = ({ name, version, targetConfig, packageConfig, toolchainName, toolchainVersion }: BuildKey): string =>
  `${name}/${version} ${targetConfig} ${packageConfig} ${toolchainName}-${toolchainVersion}`;

/**
 * Prints the output of builds as it comes. A build's last lines, and all lines of an agent that sends no live output,
 * come from its stored logs. As with `tail`, a heading marks each change from one build to another.
 */
export class Follower {
  private readonly running = new Map<string, Progress>();
  private readonly printedResults = new Map<string, string>();
  private heading = "";

  constructor(
    private readonly sources: readonly OutputSource[],
    private readonly print: (line: string) => Promise<void>,
  ) {}

  /** Prints what is new. After a failure, the next call goes on from the same place. */
  async catchUp(): Promise<void> {
    for (const source of this.sources) {
      for (const build of (await source.builds()).toReversed()) {
        const key = formatBuildKey(build);
        const { result } = build;
        if (result && this.printedResults.get(key) === result.id) continue;
        const progress = this.running.get(key) ?? { position: 0, lines: new Map() };
        this.running.set(key, progress);
        if (!result) await this.printLive(source, build, progress);
        else {
          for (const operation of result.operations) await this.printRest(source, build, operation, progress);
          await this.say(build, `==> ${result.status}`);
          this.printedResults.set(key, result.id);
          this.running.delete(key);
        }
      }
    }
  }

  private async printLive(source: OutputSource, build: BuildKey, progress: Progress): Promise<void> {
    for (let reads = 0; reads < MAX_READS_A_TURN; reads++) {
      const output = await source.live(build, progress.position);
      if (!output) return;
      progress.id ??= output.id;
      if (progress.id !== output.id) {
        await this.say(build, "[the build has started again]");
        Object.assign(progress, { id: output.id, position: 0 }).lines.clear();
        continue;
      }
      for (const { position, operation, line, text } of output.pieces) {
        if (position !== progress.position + 1) await this.say(build, "[some output is left out here]");
        progress.position = position;
        for (const [index, each] of text.split("\n").slice(0, -1).entries()) {
          await this.say(build, each);
          progress.lines.set(operation, { number: line + index, text: each });
        }
      }
      if (!output.hasMore) return;
    }
  }

  /** Prints the lines of a stored log that follow the last printed one. */
  private async printRest(source: OutputSource, build: BuildKey, operation: string, { lines }: Progress) {
    const last = lines.get(operation) ?? { number: 0, text: "" };
    const skipped: string[] = [];
    let number = 0;
    // An agent shortens a very long log, so the line with that number may be another one, or be missing.
    const realign = async (): Promise<void> => {
      const context = skipped.splice(0);
      if (context.length === 0 || (number >= last.number && context.at(-1) === last.text)) return;
      await this.say(build, "[the stored log differs from the live one; lines may be missing or repeated here]");
      for (const text of context) await this.say(build, text);
    };
    for await (const batch of source.log(build, operation)) {
      for (const text of batch) {
        if (++number > last.number) {
          await realign();
          await this.say(build, text);
          lines.set(operation, { number, text });
        } else if (skipped.push(text) > CONTEXT_LINES) skipped.shift();
      }
    }
    await realign();
  }

  private async say(build: BuildKey, line: string): Promise<void> {
    const heading = `==> ${labelOf(build)}`;
    if (heading !== this.heading) await this.print(heading);
    this.heading = heading;
    await this.print(line);
  }
}
