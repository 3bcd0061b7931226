import type { ValueType } from "./value-types.js";

/** One row of the option table, which drives parsing, checking and the reference page. */
export interface Option<T> {
  /** One or two sentences of Markdown. */
  readonly summary: string;
  readonly placeholder: string;
  /** The default, as the reference page shows it. */
  readonly shownDefault?: string | undefined;
  /** `keyed` options take `KEY=VALUE`. All but `single` ones may be repeated to give several values. */
  readonly shape: "single" | "list" | "keyed";
  /** For an upstream option that has no effect here, the reason why. */
  readonly ignoredBecause?: string;
  initial(): T;
  /** Applies one more line to the option's current value, and returns the new value. Throws `BadValue`. */
  add(current: T, text: string, directory: string): T;
}

export type OptionTable = Readonly<Record<string, Option<unknown>>>;

/** An option without a default. An empty value unsets it again. */
export const optional = <T>(type: ValueType<T>, summary: string): Option<T | undefined> => ({
  summary,
  placeholder: type.placeholder,
  shape: "single",
  initial: () => undefined,
  add: (_, text, directory) => (text === "" ? undefined : type.parse(text, directory)),
});

/** An option with a default, which is written as it would be in the file. */
export const defaulted = <T>(type: ValueType<T>, fallback: string | number, summary: string): Option<T> => ({
  summary,
  placeholder: type.placeholder,
  shownDefault: String(fallback),
  shape: "single",
  initial: () => type.parse(String(fallback), process.cwd()),
  add: (_, text, directory) => type.parse(text, directory),
});

/** An option that may be repeated. Each line appends a value. */
export const list = <T>(type: ValueType<T>, summary: string): Option<readonly T[]> => ({
  summary,
  placeholder: type.placeholder,
  shape: "list",
  initial: () => [],
  add: (current, text, directory) => [...current, type.parse(text, directory)],
});

export function splitKey(text: string): [key: string, value: string] {
  const equals = text.indexOf("=");
  return equals < 0 ? [text, ""] : [text.slice(0, equals), text.slice(equals + 1)];
}

/** An option of the form `KEY=VALUE`. If a key is repeated, its last value wins. */
export const map = <T>(key: string, type: ValueType<T>, summary: string): Option<ReadonlyMap<string, T>> => ({
  summary,
  placeholder: `${key}=${type.placeholder}`,
  shape: "keyed",
  initial: () => new Map(),
  add(current, text, directory) {
    const [name, value] = splitKey(text);
    return new Map(current).set(name, type.parse(value, directory));
  },
});

/** An option of the form `KEY=VALUE`. Each line appends a value to its key's list. */
export const multimap = <T>(
  key: string,
  type: ValueType<T>,
  summary: string,
): Option<ReadonlyMap<string, readonly T[]>> => ({
  ...map(key, type, summary),
  initial: () => new Map(),
  add(current, text, directory) {
    const [name, value] = splitKey(text);
    return new Map(current).set(name, [...(current.get(name) ?? []), type.parse(value, directory)]);
  },
});

/** An upstream option that has no effect here. It gets a warning, so that an upstream file loads unchanged. */
export const ignored = (because: string): Option<undefined> => ({
  summary: because,
  placeholder: "",
  shape: "single",
  ignoredBecause: because,
  initial: () => undefined,
  add: () => undefined,
});
