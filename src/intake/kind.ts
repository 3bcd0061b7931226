import { type Manifest, valueOf } from "../manifest/manifest.js";

/** What differs between submissions, CI requests and each type of upload once they are checked. */
export interface RequestKind {
  /** `submit`, `ci` or `upload:TYPE`. */
  readonly name: string;
  /** The message of the result where there is no handler. */
  readonly queued: string;
  /** The message of an internal error. */
  readonly failed: string;
  /** Whether the same reference can come, and fail, more than once. */
  readonly numbersFailures: boolean;
  subject(reference: string, request: Manifest): string;
}

export const SUBMIT: RequestKind = {
  name: "submit",
  queued: "package submission is queued",
  failed: "submission handling failed",
  numbersFailures: true,
  subject: (reference, request) => `new package submission ${valueOf(request, "archive")} (${reference})`,
};

export const CI: RequestKind = {
  name: "ci",
  queued: "CI request is queued",
  failed: "CI request submission handling failed",
  numbersFailures: false,
  subject: (reference) => `CI request submission (${reference})`,
};

export const uploadKind = (type: string): RequestKind => ({
  name: `upload:${type}`,
  queued: `${type} upload is queued`,
  failed: `${type} upload handling failed`,
  numbersFailures: false,
  subject: (reference) => `${type} upload (${reference})`,
});
