import { ifValid } from "../build2/error.js";
import { parseLocation, withoutCredentials } from "../build2/location.js";
import { type Manifest, valueOf } from "../manifest/manifest.js";

/** The messages and naming rules that differ between submissions, CI requests and each type of upload. */
export interface RequestKind {
  /** `submit`, `ci` or `upload:TYPE`. */
  readonly name: string;
  /** The result's message when no handler is configured. */
  readonly queued: string;
  /** The result's message when the handler fails. */
  readonly failed: string;
  /** Whether failed requests are numbered (`.fail.1`, `.fail.2`), because the same reference can be sent again. */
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

/** A subject shows in the logs of mail servers, so it leaves out the location's credentials. */
function repositorySubject(_reference: string, request: Manifest): string {
  const repository = ifValid(() => withoutCredentials(parseLocation(valueOf(request, "repository") ?? "")).text);
  return `${valueOf(request, "service-type") ?? "ci"} request submission: ${repository ?? ""}`;
}

export const ciKind = (subjectNames: "reference" | "repository"): RequestKind =>
  subjectNames === "reference" ? CI : { ...CI, subject: repositorySubject };

export const uploadKind = (type: string): RequestKind => ({
  name: `upload:${type}`,
  queued: `${type} upload is queued`,
  failed: `${type} upload handling failed`,
  numbersFailures: false,
  subject: (reference) => `${type} upload (${reference})`,
});
