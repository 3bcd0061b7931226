type Level = "info" | "warning" | "error";
export type Fields = Readonly<Record<string, string | number | undefined>>;

interface LogEntry {
  readonly level: Level;
  readonly message: string;
  readonly reference: string | undefined;
  /** Detail for machines; the text format leaves it out. */
  readonly fields?: Fields | undefined;
}

export type LogSink = (entry: LogEntry) => void;

export class Log {
  constructor(
    private readonly sink: LogSink,
    /** Stands on every line. A request sets it as soon as it has one. */
    public reference?: string,
  ) {}

  /** A log for one request or job. */
  about(reference?: string): Log {
    return new Log(this.sink, reference);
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
