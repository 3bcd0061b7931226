import path from "node:path";
import { standardPostgresUrl } from "../platform/db/postgres-url.js";

/** Thrown for a value that is not valid for its option. The message says what is expected. */
export class BadValue extends Error {
  override readonly name = "BadValue";
}

export interface ValueType<T> {
  /** Stands for the value in the reference page, such as `SECONDS`. */
  readonly placeholder: string;
  /** `directory` is that of the configuration file, for resolving relative paths. Throws `BadValue`. */
  parse(text: string, directory: string): T;
}

export const text = (placeholder = "TEXT"): ValueType<string> => ({ placeholder, parse: (value) => value });

export const integer = (placeholder: string, minimum = 0): ValueType<number> => ({
  placeholder,
  parse(value) {
    const number = /^\d+$/.test(value) ? Number(value) : Number.NaN;
    if (!Number.isSafeInteger(number)) throw new BadValue(`'${value}' is not a whole number without a unit`);
    if (number < minimum) throw new BadValue(`${value} is less than ${minimum}`);
    return number;
  },
});

export const seconds = integer("SECONDS");
export const bytes = integer("BYTES");
export const count = integer("COUNT", 1);

export const choice = <const T extends string>(...choices: T[]): ValueType<T> => ({
  placeholder: choices.join("|"),
  parse(value) {
    const chosen = choices.find((candidate) => candidate === value);
    if (chosen === undefined) throw new BadValue(`'${value}' is not one of ${choices.join(", ")}`);
    return chosen;
  },
});

/** A path. A relative one is resolved against the directory of the configuration file. */
export const filePath = (placeholder = "FILE"): ValueType<string> => ({
  placeholder,
  parse(value, directory) {
    if (value === "") throw new BadValue("the path is empty");
    return path.resolve(directory, value);
  },
});

export const directoryPath = filePath("DIR");

export const BUILTIN_PREFIX = "builtin:";

/** A path, or `builtin:NAME`, which names something built in and is kept as written. */
export const pathOrBuiltin = (placeholder: string): ValueType<string> => ({
  placeholder,
  parse: (value, directory) => (value.startsWith(BUILTIN_PREFIX) ? value : filePath().parse(value, directory)),
});

export const url = (...schemes: string[]): ValueType<string> => ({
  placeholder: "URL",
  parse(value) {
    // The value may hold a password, so the message leaves it out.
    if (!URL.canParse(value) || !schemes.some((scheme) => value.toLowerCase().startsWith(`${scheme}://`))) {
      throw new BadValue(`expected a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(" or ")}`);
    }
    return value;
  },
});

/** A URL as libpq takes it, in which the host may be missing. */
export const postgresUrl: ValueType<string> = {
  placeholder: "URL",
  parse: (value, directory) => url("postgres", "postgresql").parse(standardPostgresUrl(value) ?? value, directory),
};

/** One address, or several separated by commas. A local name such as `root` is allowed, since `sendmail` takes it. */
export const mailAddress: ValueType<string> = {
  placeholder: "ADDRESS",
  parse(value) {
    if (/\s#|\p{Cc}/u.test(value)) throw new BadValue(`'${value}' is not a mail address`);
    return value;
  },
};

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

export const listenAddress: ValueType<ListenAddress> = {
  placeholder: "HOST:PORT",
  parse(value) {
    const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:\s]+)):(\d{1,5})$/.exec(value) ?? [];
    const host = bracketed ?? plain;
    if (host === undefined || Number(port) > 65535) {
      throw new BadValue(`'${value}' is not HOST:PORT, such as 127.0.0.1:8080 or [::]:8080`);
    }
    return { host, port: Number(port) };
  },
};
