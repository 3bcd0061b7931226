import { InvalidValue, ifValid, quote } from "./error.js";

/** A version in build2's standard scheme, which is `[+EPOCH-]MAJOR.MINOR.PATCH[-(a|b).N[.SNAPSHOT]][+REVISION]`. */
export interface StandardVersion {
  readonly epoch: number;
  readonly major: number;
  readonly minor: number;
  readonly patch: number;
  /** This is absent in a final release. `earliest` stands for `1.2.3-`, which sorts before every pre-release. */
  readonly preRelease?: PreRelease | "earliest";
  readonly revision: number;
}

export interface PreRelease {
  readonly stage: "a" | "b";
  readonly number: number;
  /** The snapshot is `NUMBER[.ID]`, or `z` as a placeholder for the latest one. */
  readonly snapshot?: string;
}

const SHAPE =
  /^(?:\+(\d+)-)?(\d+)\.(\d+)\.(\d+)(?:(-)$|-([ab])\.(\d+)(?:\.(z|0*[1-9]\d{0,18}(?:\.[A-Za-z0-9]{1,16})?))?)?(?:\+(\d+))?$/;

export function parseStandardVersion(text: string): StandardVersion {
  const match = SHAPE.exec(text);
  if (!match)
    throw new InvalidValue(`${quote(text)} is not a standard version, such as 1.2.3, 1.2.3-b.1 or 1.2.3-a.0.z`);
  const [, epoch, major, minor, patch, earliest, stage, number, snapshot, revision] = match;
  const preRelease: PreRelease | undefined =
    stage === "a" || stage === "b"
      ? { stage, number: within(number, 0, 499, "pre-release"), snapshot: snapshot?.replace(/^0+/, "") }
      : undefined;
  if (preRelease?.number === 0 && !snapshot) throw new InvalidValue("only a snapshot has pre-release number 0");

  const version: StandardVersion = {
    epoch: epoch ? within(epoch, 1, 0xffff, "epoch") : 1,
    major: within(major, 0, 99999, "major version"),
    minor: within(minor, 0, 99999, "minor version"),
    patch: within(patch, 0, 99999, "patch version"),
    preRelease: earliest ? "earliest" : preRelease,
    revision: revision ? within(revision, 1, 0xffff, "revision") : 0,
  };
  if (version.major + version.minor + version.patch === 0) throw new InvalidValue("0.0.0 is not a standard version");
  return version;
}

export function asStandardVersion(text: string): StandardVersion | undefined {
  return ifValid(() => parseStandardVersion(text));
}

export function formatStandardVersion({ epoch, major, minor, patch, preRelease, revision }: StandardVersion): string {
  const start = `${epoch === 1 ? "" : `+${epoch}-`}${major}.${minor}.${patch}`;
  if (preRelease === "earliest") return `${start}-`;
  const release = preRelease ? `-${preRelease.stage}.${preRelease.number}` : "";
  return start + release + (preRelease?.snapshot ? `.${preRelease.snapshot}` : "") + (revision ? `+${revision}` : "");
}

/** Whether the version ends in `.z`, a placeholder for the git commit that the package is read from. */
export function isLatestSnapshot(text: string): boolean {
  const preRelease = asStandardVersion(text)?.preRelease;
  return typeof preRelease === "object" && preRelease.snapshot === "z";
}

/** Replaces the `.z` of a version with a commit's time in UTC and the first 12 digits of its id. */
export function completeSnapshot(text: string, commit: { readonly id?: string; readonly time: Date }): string {
  const number = commit.time.toISOString().replace(/\D/g, "").slice(0, 14);
  return text.replace(/\.z(?=$|\+)/, commit.id ? `.${number}.${commit.id.slice(0, 12)}` : `.${number}`);
}

function within(digits: string | undefined, min: number, max: number, what: string): number {
  const value = Number(digits);
  if (value < min || value > max) throw new InvalidValue(`the ${what} is a number from ${min} to ${max}`);
  return value;
}
