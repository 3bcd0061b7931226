import { InvalidValue } from "./error.js";
import { formatStandardVersion, type PreRelease, type StandardVersion } from "./standard-version.js";

/** A constraint operator. `~` allows later patches, and `^` also later minor versions unless the major version is 0. */
export type Shortcut = "~" | "^";

/** A version range that includes `min` and excludes `max`. */
export interface ShortcutRange {
  readonly min: string;
  readonly max: string;
}

export function shortcutRange(shortcut: Shortcut, min: StandardVersion): ShortcutRange {
  const [major, minor] = shortcut === "^" && min.major !== 0 ? [min.major + 1, 0] : [min.major, min.minor + 1];
  if (Math.max(major, minor) > 99999) throw new InvalidValue(`the version is too high for '${shortcut}'`);
  const max: StandardVersion = { epoch: min.epoch, major, minor, patch: 0, preRelease: "earliest", revision: 0 };
  return { min: formatStandardVersion(min), max: formatStandardVersion(max) };
}

/** Returns the range for `~$` or `^$`. It starts at the beginning of the dependent's minor or major series. */
export function dependentRange(shortcut: Shortcut, dependent: StandardVersion): ShortcutRange {
  const { epoch, major, minor, patch, preRelease } = dependent;
  if (preRelease === "earliest" || preRelease?.snapshot === "z")
    throw new InvalidValue(`'${shortcut}$' cannot be resolved for version ${formatStandardVersion(dependent)}`);
  const start = (first: number, release?: PreRelease): StandardVersion => ({
    epoch,
    major,
    minor: first,
    patch: 0,
    preRelease: release,
    revision: 0,
  });

  // A snapshot of an X.Y.0 pre-release is compatible only with other snapshots of the same pre-release.
  if (preRelease?.snapshot && patch === 0) {
    const { stage, number } = preRelease;
    return {
      min: formatStandardVersion(start(minor, { stage, number, snapshot: "1" })),
      max: formatStandardVersion(start(minor, { stage, number: number + 1 })),
    };
  }

  const firstMinor = shortcut === "^" && major !== 0 ? 0 : minor;
  if (major === 0 && firstMinor === 0) throw new InvalidValue(`'${shortcut}$' needs a version from 0.1.0 on`);
  const isReleased = !preRelease || patch !== 0 || (shortcut === "^" && minor !== 0);
  return shortcutRange(shortcut, start(firstMinor, isReleased ? undefined : { stage: "a", number: 1 }));
}
