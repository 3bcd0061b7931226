type Level = "trace" | "info" | "warning" | "error";
type Fields = Readonly<Record<string, string | number | undefined>>;

interface LogEntry {
  readonly level: Level;
  readonly message: string;
  readonly reference: string | undefined;
  /** Structured details. Only the JSON format includes them. */
  readonly fields?: Fields | undefined;
}

export type LogSink = (entry: LogEntry) => void;

export class Log {
  constructor(
    private readonly sink: LogSink,
    /** The reference of the request or job, which is printed on every line. It is set as soon as it is known. */
    public reference?: string,
  ) {}

  /** Returns a log with the same destination and its own reference, for one request or job. */
  about(reference?: string): Log {
    return new Log(this.sink, reference);
  }

  /** Logs a detail for finding a fault. The sink drops it unless the `verbosity` option is above 0. */
  trace(message: string): void {
    this.sink({ level: "trace", message, reference: this.reference });
  }

  info(message: string, fields?: Fields): void {
    this.sink({ level: "info", message, reference: this.reference, fields });
  }

  warning(message: string, fields?: Fields): void {
    this.sink({ level: "warning", message, reference: this.reference, fields });
  }

  error(message: string, fields?: Fields): void {
    this.sink({ level: "error", message, reference: this.reference, fields });
  }
}
