import { InvalidValue } from "./error.js";
import { compareAscii } from "./name.js";

/** A package version, which has the form `[+EPOCH-]UPSTREAM[-RELEASE][+REVISION]`. */
export interface Version {
  /** The version in normalized form. */
  readonly text: string;
  readonly epoch: number;
  readonly upstream: string;
  /** The pre-release part. It is absent in a final release, and empty in `1.2.3-`, which only constraints use. */
  readonly release: string | undefined;
  readonly revision: number | undefined;
  readonly canonicalUpstream: string;
  readonly canonicalRelease: string;
}

const SHAPE = /^(?:\+([^+-]*)-)?([^+-]*)(?:-([^+-]*))?(?:\+([^+-]*))?$/;
const NUMBER_WIDTH = 16;
/** A final release is compared as `~`, because that character sorts after every pre-release. */
const FINAL_RELEASE = "~";

/** Parses a version. `+0` is dropped unless `keepZeroRevision` is set, as it matters only in a constraint. */
export function parseVersion(text: string, { keepZeroRevision = false } = {}): Version {
  if (/[^A-Za-z0-9.+-]/.test(text))
    throw new InvalidValue("a version holds only ASCII letters, digits and '.', '-', '+'");
  const [, epoch, upstream, release, revision] = SHAPE.exec(text) ?? [];
  if (!upstream || (release === "" && revision !== undefined))
    throw new InvalidValue("a version has the form [+EPOCH-]UPSTREAM[-RELEASE][+REVISION], such as 1.2.3-b.1+2");

  const revisionNumber = revision === undefined ? undefined : parseNumber(revision, "revision");
  return makeVersion({
    epoch: epoch === undefined ? undefined : parseNumber(epoch, "epoch"),
    upstream,
    // build2 accepts a trailing dot if the version ends with its release part, so that dot is dropped.
    release: revision === undefined ? release?.replace(/(?<=.)\.$/, "") : release,
    revision: keepZeroRevision ? revisionNumber : revisionNumber || undefined,
  });
}

type VersionParts = Pick<Version, "upstream"> & Partial<Pick<Version, "epoch" | "release" | "revision">>;

function makeVersion({ epoch, upstream, release, revision }: VersionParts): Version {
  const canonicalUpstream = canonical(upstream);
  const canonicalRelease = release === undefined ? FINAL_RELEASE : release && canonical(release);
  if (epoch === 0 && canonicalUpstream === "" && canonicalRelease === "") throw new InvalidValue("empty version");

  const usualEpoch = canonicalUpstream === "" && release === undefined ? 0 : 1;
  const text =
    (epoch === undefined || epoch === usualEpoch ? "" : `+${epoch}-`) +
    upstream +
    (release === undefined ? "" : `-${release}`) +
    (revision === undefined ? "" : `+${revision}`);
  return { text, epoch: epoch ?? usualEpoch, upstream, release, revision, canonicalUpstream, canonicalRelease };
}

export function withoutRevision(version: Version): Version {
  return makeVersion({ ...version, revision: undefined });
}

/** Whether this is a stub (version `0`), which stands for the system's package and satisfies every constraint. */
export function isStub(version: Version): boolean {
  return version.epoch === 0 && version.canonicalUpstream === "" && version.release === undefined;
}

/** Compares versions by value and returns -1, 0 or 1. `1.2` equals `1.2.0`, and `1.A` equals `1.a`. */
export function compareVersions(a: Version, b: Version, { ignoreRevision = false } = {}): number {
  return (
    Math.sign(a.epoch - b.epoch) ||
    compareAscii(a.canonicalUpstream, b.canonicalUpstream) ||
    compareAscii(a.canonicalRelease, b.canonicalRelease) ||
    (ignoreRevision ? 0 : Math.sign((a.revision ?? -1) - (b.revision ?? -1)))
  );
}

/**
 * Returns a string that sorts as versions do and is the same for equal ones. It has only digits, so a database's
 * collation does not matter. With `ignoreRevision`, it is the prefix that all revisions of the version share.
 */
export function versionKey(version: Version, { ignoreRevision = false } = {}): string {
  const digits = (value: number, width: number): string => String(value).padStart(width, "0");
  const encode = (part: string): string => `${part.replace(/./g, (c) => digits(c.charCodeAt(0) - 45, 2))}00`;
  const key = digits(version.epoch, 5) + encode(version.canonicalUpstream) + encode(version.canonicalRelease);
  return ignoreRevision ? key : key + digits(version.revision ?? 0, 5);
}

function parseNumber(text: string, what: string): number {
  if (!/^\d+$/.test(text) || Number(text) > 0xffff) throw new InvalidValue(`the ${what} is a number up to 65535`);
  return Number(text);
}

/** Makes part of a version comparable as text: pads numbers, lowers the case, and drops trailing zero components. */
function canonical(part: string): string {
  const components = part.split(".").map((component) => {
    if (component === "") throw new InvalidValue("a version has no empty component");
    if (/\D/.test(component)) return component.toLowerCase();
    if (component.length > NUMBER_WIDTH) throw new InvalidValue(`a number has at most ${NUMBER_WIDTH} digits`);
    return component.padStart(NUMBER_WIDTH, "0");
  });
  return components.slice(0, components.findLastIndex((component) => /[^0]/.test(component)) + 1).join(".");
}
