import { StringDecoder } from "node:string_decoder";
import { toGraphic } from "../../manifest/text.js";
import { plainLine } from "../../platform/log/readable-text.js";

/** How GCC, Clang, build2, make and most other tools begin a warning. */
const USUAL_WARNINGS = [/^warning: /, /^.+: warning: /];
/** Only the start of a line is searched for warnings, which limits the time that a slow pattern can take. */
const SEARCHED_CHARACTERS = 1024;
const LONGEST_LINE = 64 * 1024;

/**
 * The log of one operation, which also counts warnings. A log over `limit` bytes loses its middle, because the first
 * error is near the start and the final result is at the end.
 */
export class BuildLog {
  warningCount = 0;
  /** This is set to false while the output comes from something other than the package, such as a dependency. */
  countsWarnings = true;
  private readonly decoder = new StringDecoder();
  private readonly warnings: readonly RegExp[];
  private readonly head: string[] = [];
  private tail: string[] = [];
  private tailStart = 0;
  private headSize = 0;
  private tailSize = 0;
  private dropped = 0;
  private unfinished = "";

  constructor(
    private readonly limit: number,
    warnings: readonly RegExp[] = [],
    private readonly onLine?: (line: string) => void,
  ) {
    this.warnings = [...USUAL_WARNINGS, ...warnings];
  }

  /** Appends a chunk of a program's output. */
  write(chunk: Buffer): void {
    const lines = (this.unfinished + this.decoder.write(chunk)).split("\n");
    this.unfinished = lines.pop() ?? "";
    for (const line of lines) this.addOutput(line);
    if (this.unfinished.length > LONGEST_LINE) this.endLine();
  }

  /** Appends the last line of a program's output if it had no newline. */
  endLine(): void {
    if (this.unfinished !== "") this.addOutput(this.unfinished);
    this.unfinished = "";
  }

  /** Appends a message from the agent, which never counts as a warning. */
  note(text: string): void {
    this.endLine();
    for (const line of text.split("\n")) this.keep(toGraphic(line));
  }

  text(): string {
    this.endLine();
    const gap = this.dropped > 0 ? [`[${this.dropped} bytes of output left out]`] : [];
    return [...this.head, ...gap, ...this.tail.slice(this.tailStart), ""].join("\n");
  }

  private addOutput(output: string): void {
    const line = toGraphic(plainLine(output));
    const searched = line.slice(0, SEARCHED_CHARACTERS);
    if (this.countsWarnings && this.warnings.some((warning) => warning.test(searched))) this.warningCount++;
    this.keep(line);
  }

  private keep(line: string): void {
    this.onLine?.(line);
    const size = Buffer.byteLength(line) + 1;
    if (this.tailSize + this.dropped === 0 && this.headSize + size <= this.limit / 2) {
      this.head.push(line);
      this.headSize += size;
      return;
    }
    this.tail.push(line);
    this.tailSize += size;
    while (this.headSize + this.tailSize > this.limit) this.dropOldest();
  }

  private dropOldest(): void {
    const size = Buffer.byteLength(this.tail[this.tailStart++] ?? "") + 1;
    this.tailSize -= size;
    this.dropped += size;
    if (this.tailStart > this.tail.length / 2) {
      this.tail = this.tail.slice(this.tailStart);
      this.tailStart = 0;
    }
  }
}
