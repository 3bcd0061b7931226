import { hideCredentials } from "../net/credentials.js";
import type { LogSink } from "./log.js";

/** Escapes the characters with which a message could forge a log line or control a terminal. */
export function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) => {
    if (character === "\n") return "\\n";
    return character === "\t" ? "\t" : `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** Writes each entry as one line: `TIME LEVEL [REFERENCE] MESSAGE`. */
export function textSink(stream: NodeJS.WritableStream): LogSink {
  return ({ level, message, reference }) => {
    stream.write(
      `${new Date().toISOString()} ${level} ${escapeControls(`[${reference ?? "-"}] ${hideCredentials(message)}`)}\n`,
    );
  };
}

/** Writes each entry as a JSON object on one line. */
function jsonSink(stream: NodeJS.WritableStream): LogSink {
  return ({ level, message, reference, fields }) => {
    const entry = { time: new Date().toISOString(), level, reference, message: hideCredentials(message), ...fields };
    stream.write(`${JSON.stringify(entry)}\n`);
  };
}

export function stderrSink(format: "text" | "json", verbosity = 0): LogSink {
  const sink = (format === "json" ? jsonSink : textSink)(process.stderr);
  return (entry) => {
    if (entry.level !== "trace" || verbosity > 0) sink(entry);
  };
}
